"""Compile the library's own loops with Numba, in a fraction of Numba's usual time.

Numba optimises every function and makes machine code of it, and then does both again within each
caller. For a loop that is built from a hundred small functions, most of that work is thrown away.
Here an *inner* function, which only compiled code calls, is kept as plain LLVM code. An *entry*,
which Python calls, links all the inner functions that it needs, and is optimised once.
"""

import gc
import hashlib
import threading
import time
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypeVar

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba.core import codegen, compiler, funcdesc, typed_passes, types, untyped_passes
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import PassManager
from numba.core.datamodel import default_manager, models
from numba.core.datamodel.manager import DataModelManager
from numba.core.registry import CPUDispatcher

from ad_mesa.support.caching import keep_on_disk
from ad_mesa.support.compile_progress import CompileProgress

Function = TypeVar("Function", bound=Callable[..., object])

_PACKAGE = __name__.partition(".")[0]
_PROGRESS: list[CompileProgress] = []  # of the entry that is being compiled, under Numba's lock
_THREAD = threading.local()
# These passes serve parts of Python that our compiled functions do not use.
_NEEDLESS_PASSES = (
    untyped_passes.WithLifting,
    untyped_passes.InlineClosureLikes,
    untyped_passes.MakeFunctionToJitFunction,
    untyped_passes.InlineInlinables,
    untyped_passes.RewriteDynamicRaises,
    untyped_passes.FindLiterallyCalls,
    untyped_passes.LiteralUnroll,
    untyped_passes.LiteralPropagationSubPipelinePass,
    typed_passes.NopythonRewrites,
)


class _WholeTupleModel(models.TupleModel):
    """Passes a tuple as one LLVM value. Numba would take it apart and rebuild it at every call."""

    def get_argument_type(self) -> ir.Type:
        return self.get_value_type()

    def as_argument(self, builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        return value

    get_return_type = get_argument_type
    from_argument = as_return = from_return = as_argument


def _model_of(manager: DataModelManager, kind: types.NamedTuple) -> models.TupleModel:
    is_ours = kind.instance_class.__module__.partition(".")[0] == _PACKAGE
    return (_WholeTupleModel if is_ours else models.TupleModel)(manager, kind)


default_manager.register(types.NamedTuple, _model_of)


class _Library(codegen.JITCodeLibrary):
    _linking_libraries: list[codegen.CodeLibrary]

    def _optimize_functions(self, module: llvm.ModuleRef) -> None:
        """The passes over the whole module do all that those over single functions would."""
        module.data_layout = self._codegen._data_layout  # noqa: SLF001


class _InnerLibrary(_Library):
    """The LLVM code of an inner function. It is neither optimised nor made into machine code."""

    @property
    def codegen(self) -> SimpleNamespace:
        # Numba asks for this only to hand the machine code a Python environment.
        return SimpleNamespace(set_env=lambda name, environment: None)

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> llvm.ModuleRef:
        # Only a function that Numba compiles in its own way asks. This code would lack its callees.
        raise TypeError(f"{self.name} can be called only from an entry, or from an inner function")


class _EntryLibrary(_Library):
    """The code of an entry, into which that of its inner functions is linked."""

    def finalize(self) -> None:
        inner: dict[_InnerLibrary, None] = {}
        others = []
        waiting = self._linking_libraries[::-1]
        while waiting:
            library = waiting.pop()
            if not isinstance(library, _InnerLibrary):
                others.append(library)
            elif library not in inner:
                inner[library] = None
                waiting += library._linking_libraries  # noqa: SLF001
        names = []
        for library in inner:
            names += [function.name for function in library.get_defined_functions()]
            self._final_module.link_in(library._final_module, preserve=True)  # noqa: SLF001
        for function in self.get_defined_functions():
            if function.name in names:
                function.linkage = "internal"
        self._linking_libraries = others
        super().finalize()


def _mangled(name: str, arguments: tuple, *, abi_tags: tuple = (), uid: int | None = None) -> str:
    """A function's symbol. Numba's would spell out every field of every record that it takes."""
    if name.partition(".")[0] == _PACKAGE:
        arguments = (hashlib.sha256(str(arguments).encode()).hexdigest()[:16],)
    return funcdesc.default_mangler(name, arguments, abi_tags=abi_tags, uid=uid)


class LeanCompiler(compiler.CompilerBase):
    """Numba's usual pipeline, with fewer passes and the libraries above."""

    def define_pipelines(self) -> list[PassManager]:
        state = self.state
        if not state.flags.no_cpython_wrapper:
            _PROGRESS.append(CompileProgress(state.func_id.func, state.args))
        kind = _InnerLibrary if state.flags.no_cpython_wrapper else _EntryLibrary
        state.library = kind(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        state.targetctx.mangler = _mangled
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(state)
        passes.passes = [each for each in passes.passes if each[0] not in _NEEDLESS_PASSES]
        self.add_passes(passes)
        passes.finalize()
        return [passes]

    def add_passes(self, passes: PassManager) -> None:
        """A subclass may add passes of its own here."""


class _InnerDispatcher(CPUDispatcher):
    def get_call_template(self, args: tuple, kws: dict) -> tuple:
        # Numba would compile the function anew for each constant argument. LLVM folds those anyway.
        args = tuple(map(types.unliteral, args))
        if not _PROGRESS or args in self.overloads:
            return super().get_call_template(args, kws)
        with _PROGRESS[-1].compiling(self.py_func):
            return super().get_call_template(args, kws)


class _EntryDispatcher(CPUDispatcher):
    @global_compiler_lock
    def compile(self, signature: tuple) -> Callable:
        # Compiling makes millions of lasting objects, which the collector would visit in vain.
        was_collecting = gc.isenabled()
        gc.disable()
        began = cpu_seconds()
        try:
            return super().compile(signature)
        finally:
            _THREAD.compiling = time.thread_time() - began
            _PROGRESS.clear()
            if was_collecting:
                gc.enable()


def cpu_seconds() -> float:
    """The CPU time of this thread, less what it has spent on compiling or loading entries."""
    return time.thread_time() - getattr(_THREAD, "compiling", 0.0)


def _dispatcher(kind: type[CPUDispatcher], function: Callable, options: dict[str, Any]) -> Any:
    if numba.config.DISABLE_JIT:
        return function
    options = {"nopython": True, "no_cfunc_wrapper": True, **options}
    pipeline = options.pop("pipeline_class", LeanCompiler)
    return kind(function, targetoptions=options, pipeline_class=pipeline)


def compile_entry(function: Function, **options: object) -> Function:
    """Compile a function that only Python calls, and keep it on disk. The options are Numba's."""
    compiled = _dispatcher(_EntryDispatcher, function, options)
    keep_on_disk(compiled, function)
    return compiled


def compile_inner(function: Function, **options: object) -> Function:
    """Compile a function that only compiled code calls. The options are Numba's."""
    # Unless it is turned off, `forceinline` is inherited from the caller.
    options = {"forceinline": False, **options, "no_cpython_wrapper": True}
    return _dispatcher(_InnerDispatcher, function, options)
