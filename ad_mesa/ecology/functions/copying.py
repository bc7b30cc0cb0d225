"""Copy a function together with all that it reads: values, helpers, objects and classes."""

import builtins
import contextlib
import dis
import enum
import functools
import importlib
import re
import sys
import types
from collections.abc import Callable, Iterator
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, TypeGuard, TypeVar

_LIBRARIES = ("ad_mesa", "mesa", "numpy", "scipy", "numba", "pandas", *sys.stdlib_module_names)
_COPIED = " (copied)"  # This suffix marks the name of a copy of a user's module.
# With one of these in its code, a function can read an attribute that it does not name.
_READ_ANY = {"getattr", "attrgetter", "vars", "asdict", "astuple", "replace", "__dict__"}
# Python calls these methods although no code names them.
_IMPLICIT_METHODS = {"__call__", "__getitem__", "__getattr__", "__iter__", "__len__"}
_Slot = types.MemberDescriptorType  # A class has one of these for each name in `__slots__`.
_Copy = TypeVar("_Copy")


def code_objects(code: CodeType) -> Iterator[CodeType]:
    """Yield a code object, and then those of all the functions that are nested in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from code_objects(constant)


def names_in(code: CodeType) -> Iterator[str]:
    """Yield every global or attribute name in `code` and in the functions nested in it."""
    return (name for each in code_objects(code) for name in each.co_names)


@functools.lru_cache(maxsize=1024)
def _imports_in(code: CodeType) -> list[str]:
    return [each.argval for each in dis.get_instructions(code) if each.opname == "IMPORT_NAME"]


def _words_in(code: CodeType) -> set[str]:
    """Return the words in the code's strings, which `eval` or `globals` may look up as names."""
    texts = [each for each in code.co_consts if isinstance(each, str)]
    return set(re.findall(r"\w+", " ".join(texts)))


def _import_from(
    copies: dict[str, ModuleType], usual: Callable[..., ModuleType], name: str, *arguments: object
) -> ModuleType:
    """Act as `__import__`, but return the copy of a module if there is one.

    Like `__import__`, it returns the top-level package unless names are imported from the module.
    """
    if name not in copies:
        return usual(name, *arguments)
    return copies[name if arguments[2] else name.partition(".")[0]]


def is_library(module: str | None) -> bool:
    """Whether a module's name is that of a library, and not of a model's own code."""
    name = module or ""
    return name.partition(".")[0] in _LIBRARIES and not name.startswith("ad_mesa.models")


def is_user_code(value: object) -> TypeGuard[FunctionType]:
    """Whether `value` is a plain function of the user's, rather than a library's."""
    return isinstance(value, FunctionType) and not is_library(value.__module__)


def is_copied_module(value: object) -> TypeGuard[ModuleType]:
    """Whether `value` is a `Copier`'s copy of one of the user's modules."""
    return isinstance(value, ModuleType) and value.__name__.endswith(_COPIED)


def closure_of(function: FunctionType) -> dict[str, object]:
    """Return the variables of enclosing functions that `function` reads, by name."""
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            values[name] = cell.cell_contents
        except ValueError:
            raise ValueError(
                f"{function.__name__} reads {name!r}, which has no value yet. "
                "Assign it before you make the ecology"
            ) from None
    return values


class Copier:
    """Copies a function and, recursively, everything that it reads.

    A subclass defines `leaf`, which says what becomes of values that have no parts to copy. Of an
    object, a class or a module, only those attributes are copied that some copied function names.
    So a method that reads `self.cost` does not bring a whole model with it.

    Args:
        module: The name of the function's module. Its package is copied like the user's own code,
            even if it is installed. Of other installed packages, only functions are copied.

    Attributes:
        has_hidden_reads: Whether a function imports a module or uses `eval`. A pickle keeps the
            values that are read in those ways, but the function finds them only once it has been
            copied again.
        containers: The libraries' classes whose objects are copied by attribute, like a user's.
    """

    containers: tuple[type, ...] = ()

    def __init__(self, module: str | None):
        self._package = (module or "").partition(".")[0]
        self.has_hidden_reads = False
        self._names: set[str] = set()
        self._copies: dict[int, tuple[object, object]] = {}

    def copy_of(self, value: object) -> Any:
        """Copy a value. The copy is redone until no function adds new attribute names."""
        while True:
            known = len(self._names)
            self._copies = {}
            copy = self.convert(value)
            if len(self._names) == known:
                return copy

    def leaf(self, value: object) -> object:
        """Return the replacement for a value that has no parts to copy."""
        raise NotImplementedError

    def should_copy(self, module: str | None) -> bool:
        """Whether the functions and classes of this module are to be copied."""
        return not is_library(module)

    def _is_local(self, module: str | None) -> bool:
        """Whether a module is the user's own work, and not some other installed package."""
        file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
        is_same_package = (module or "").partition(".")[0] in (self._package, "ad_mesa")
        return self.should_copy(module) and (is_same_package or "-packages" not in file)

    def convert(self, value: object) -> Any:
        """Return the copy of one value. A value that is met twice is copied once."""
        if isinstance(value, int | float | str | enum.Enum | enum.EnumType | None):
            return value
        if id(value) not in self._copies:
            self._remember(value, self._converted(value))
        return self._copies[id(value)][1]

    def _remember(self, value: object, copy: object) -> None:
        self._copies[id(value)] = value, copy  # Holding the value keeps its id from being reused.

    def _converted(self, value: Any) -> object:
        if isinstance(value, FunctionType) and self.should_copy(value.__module__):
            return self.function(value)
        if isinstance(value, MethodType) and self._is_local(value.__module__):
            return MethodType(self.convert(value.__func__), self.convert(value.__self__))
        if isinstance(value, functools.partial):
            parts = self.convert((value.func, *value.args))
            return functools.partial(*parts, **self.convert(value.keywords))
        if isinstance(value, staticmethod | classmethod):
            return type(value)(self.convert(value.__func__))
        if isinstance(value, property):
            return property(self.convert(value.fget))
        if isinstance(value, functools.cached_property):
            return functools.cached_property(self.convert(value.func))
        if isinstance(value, tuple) and hasattr(value, "_make"):
            return self.convert(type(value))._make(map(self.convert, value))
        if type(value) in (tuple, list):
            return type(value)(map(self.convert, value))
        if type(value) is dict:
            copy: dict[object, object] = {}
            self._remember(value, copy)
            copy.update((key, self.convert(each)) for key, each in value.items())
            return copy
        if isinstance(value, ModuleType) and self.should_copy(value.__name__):
            return self._filled(value, ModuleType(value.__name__.removesuffix(_COPIED) + _COPIED))
        if type(value) is SimpleNamespace:
            return self._filled(value, SimpleNamespace())
        if isinstance(value, type):
            return self._subclass(value) if self._is_local(value.__module__) else self.leaf(value)
        if self._is_local(type(value).__module__) or isinstance(value, self.containers):
            return self._instance(value)
        return self.leaf(value)

    def function(self, function: FunctionType) -> FunctionType:
        """Copy a function, and convert its globals, its closure and its defaults."""
        code = function.__code__
        names = set(names_in(code))
        self._names |= names if self._is_local(function.__module__) else names - _READ_ANY
        scope = self.new_scope(function)
        imports: dict[str, ModuleType] = {}
        if modules := self._imported_by(function):
            self.has_hidden_reads = True
            base = scope.get("__builtins__", vars(builtins))
            importer = functools.partial(_import_from, imports, base["__import__"])
            scope["__builtins__"] = {**base, "__import__": importer}
        cells = tuple(CellType() for _ in code.co_freevars)
        copy = FunctionType(code, scope, function.__name__, None, cells)
        self._remember(function, copy)
        imports.update(self.convert(modules))
        vars(copy)["captured_imports"] = imports
        outside = {**function.__globals__, **vars(function).get("captured_globals", {})}
        if not names.isdisjoint({"eval", "globals"}):
            self.has_hidden_reads = True
            hidden = {name: self.convert(outside[name]) for name in _words_in(code) & set(outside)}
            vars(copy)["captured_globals"] = hidden
            scope.update(hidden)
        scope.update({name: self.convert(outside[name]) for name in names if name in outside})
        for cell, (name, value) in zip(cells, closure_of(function).items(), strict=True):
            # super() keeps the original class, which comes just after its copy in the MRO.
            cell.cell_contents = value if name == "__class__" else self.convert(value)
        copy.__defaults__ = self.convert(function.__defaults__)
        copy.__kwdefaults__ = self.convert(function.__kwdefaults__)
        return copy

    def _imported_by(self, function: FunctionType) -> dict[str, ModuleType]:
        """Return the user's modules that a function imports while it runs, and their packages."""
        if "captured_imports" in vars(function) or not self._is_local(function.__module__):
            return vars(function).get("captured_imports", {})
        modules = {}
        for name in filter(self.should_copy, _imports_in(function.__code__)):
            with contextlib.suppress(ImportError, ValueError):  # The call will raise it again.
                for each in (name, name.partition(".")[0]):
                    modules[each] = importlib.import_module(each)
        return {name: module for name, module in modules.items() if self._is_local(name)}

    def new_scope(self, function: FunctionType) -> dict[str, Any]:
        """Return the globals that the copy of a function starts with."""
        return {"__name__": function.__module__}

    def _is_read(self, name: str) -> bool:
        if name.startswith("__") and name.endswith("__"):
            return name in _IMPLICIT_METHODS
        return name in self._names or not self._names.isdisjoint(_READ_ANY)

    def attributes(self, value: object) -> dict[str, object]:
        """Return the attributes that an object, a class or a module holds, with its slots."""
        held = dict(getattr(value, "__dict__", {}))
        for cls in () if isinstance(value, type | ModuleType) else type(value).__mro__[:-1]:
            slots = (name for name, each in vars(cls).items() if type(each) is _Slot)
            held.update({name: getattr(value, name) for name in slots if hasattr(value, name)})
        return {name: each for name, each in held.items() if type(each) is not _Slot}

    def _filled(self, value: object, copy: _Copy) -> _Copy:
        """Give `copy` the converted attributes of `value` that some function may read."""
        self._remember(value, copy)
        assign: Callable = type.__setattr__ if isinstance(copy, type) else object.__setattr__
        reads_any = hasattr(type(value), "__getattr__") or hasattr(type(value), "__getitem__")
        for name, each in self.attributes(value).items():
            if self._is_read(name) or (reads_any and not name.startswith("__")):
                converted = self.convert(each)
                assign(copy, name, converted)
                if isinstance(converted, functools.cached_property):
                    converted.attrname = name  # A class statement would have set this.
        return copy

    def _subclass(self, cls: type) -> object:
        """Copy a class as a subclass whose attributes hide the original's, and its bases too."""
        bases = [self.convert(base) for base in cls.__bases__ if self._is_local(base.__module__)]
        if id(cls) in self._copies:  # A method of a base has named this class.
            return self._copies[id(cls)][1]
        try:
            copy = type(cls)(cls.__name__, (cls, *bases), {"__module__": cls.__module__})
        except TypeError:  # The class allows no subclass.
            return cls
        return self._filled(cls, copy)

    def _instance(self, value: object) -> object:
        cls = self.convert(type(value))
        if id(value) in self._copies:  # One of its methods has named this very object.
            return self._copies[id(value)][1]
        try:
            copy = object.__new__(cls)
        except TypeError:  # It derives from a built-in type, such as a dictionary.
            return self.leaf(value)
        return self._filled(value, copy)
