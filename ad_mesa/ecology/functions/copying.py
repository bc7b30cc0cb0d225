"""Copy a function together with all that it reads: values, helpers, objects and classes."""

import builtins
import contextlib
import dis
import enum
import functools
import importlib
import re
import sys
from collections.abc import Iterator
from types import (
    CellType,
    CodeType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

_LIBRARIES = ("ad_mesa", "mesa", "numpy", "scipy", "numba", "pandas", *sys.stdlib_module_names)
COPIED = " (copied)"  # ends the name of a copy of a user's module
# With one of these in its code, a function can read an attribute that it does not name.
_READ_ANY = {"getattr", "attrgetter", "vars", "asdict", "astuple", "replace", "__dict__"}
_CALLED_UNNAMED = {"__call__", "__getitem__", "__getattr__", "__iter__", "__len__"}


def names_in(code: CodeType) -> Iterator[str]:
    """Every global or attribute name in `code` and in the functions nested in it."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from names_in(constant)


@functools.lru_cache(maxsize=1024)
def _imports_in(code: CodeType) -> list[str]:
    return [each.argval for each in dis.get_instructions(code) if each.opname == "IMPORT_NAME"]


def _words_in(code: CodeType) -> set[str]:
    """The names that `eval` or `globals` may be asked for."""
    texts = [each for each in code.co_consts if isinstance(each, str)]
    return set(re.findall(r"\w+", " ".join(texts)))


def _import_from(copies: dict[str, Any], usual: Any, name: str, *arguments: Any) -> Any:
    """`__import__`, which gives the package unless names are asked for from within it."""
    if name not in copies:
        return usual(name, *arguments)
    return copies[name if arguments[2] else name.partition(".")[0]]


def is_library(module: str | None) -> bool:
    """Whether a module's name is that of a library, and not of a model's own code."""
    name = module or ""
    return name.partition(".")[0] in _LIBRARIES and not name.startswith("ad_mesa.models")


def is_user_code(value: object) -> bool:
    """Whether `value` is a plain function of the user's, rather than a library's."""
    return isinstance(value, FunctionType) and not is_library(value.__module__)


def closure_of(function: FunctionType) -> dict[str, Any]:
    """The variables of enclosing functions that `function` reads."""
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
    """Walks what a function reads. A subclass says what becomes of the values at the ends.

    Of an object, a class or a module, only the attributes that some function names are copied, so
    that `self.cost` does not bring a whole model with it.

    Args:
        home: The module of the function. Of other installed packages, only functions are walked.

    Attributes:
        has_hidden_reads: Whether a function imports or uses `eval`. A pickle keeps what it reads in
            those ways, but the function must be copied again to find it.
    """

    def __init__(self, home: str | None):
        self._home = (home or "").partition(".")[0]
        self.has_hidden_reads = False
        self._names: set[str] = set()
        self._copies: dict[int, tuple[Any, Any]] = {}

    def copy_of(self, value: Any) -> Any:
        """The copy. It is made again for as long as the walk meets functions with new names."""
        while True:
            known = len(self._names)
            self._copies = {}
            twin = self.convert(value)
            if len(self._names) == known:
                return twin

    def leaf(self, value: Any) -> Any:
        """What becomes of a value that has no parts to walk."""
        raise NotImplementedError

    def is_own(self, module: str | None) -> bool:
        """Whether the functions and classes of this module are to be copied."""
        return not is_library(module)

    def _is_near(self, module: str | None) -> bool:
        """Whether a module is the user's own work, and not just one more installed package."""
        file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
        at_home = (module or "").partition(".")[0] in (self._home, "ad_mesa")
        return self.is_own(module) and (at_home or "-packages" not in file)

    def convert(self, value: Any) -> Any:
        """One value, copied at most once."""
        if isinstance(value, int | float | str | enum.Enum | enum.EnumType | None):
            return value
        if id(value) not in self._copies:
            self._remember(value, self._converted(value))
        return self._copies[id(value)][1]

    def _remember(self, value: Any, twin: Any) -> None:
        self._copies[id(value)] = value, twin  # holding the value keeps its id from being reused

    def _converted(self, value: Any) -> Any:
        if isinstance(value, FunctionType) and self.is_own(value.__module__):
            return self.function(value)
        if isinstance(value, MethodType) and self._is_near(value.__module__):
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
            self._remember(value, twin := {})  # type: ignore[var-annotated]
            twin.update((key, self.convert(each)) for key, each in value.items())
            return twin
        if isinstance(value, ModuleType) and self.is_own(value.__name__):
            return self._filled(value, ModuleType(value.__name__.removesuffix(COPIED) + COPIED))
        if type(value) is SimpleNamespace:
            return self._filled(value, SimpleNamespace())
        if isinstance(value, type):
            return self._subclass(value) if self._is_near(value.__module__) else self.leaf(value)
        if self._is_near(type(value).__module__) or self.is_holder(value):
            return self._instance(value)
        return self.leaf(value)

    def is_holder(self, value: Any) -> bool:
        """Whether a library's object is to be walked like one of the user's."""
        return False

    def function(self, function: FunctionType) -> FunctionType:
        """A copy of a function in which every outside value is converted."""
        code = function.__code__
        names = set(names_in(code))
        self._names |= names if self._is_near(function.__module__) else names - _READ_ANY
        scope = self.new_scope(function)
        imports: dict[str, Any] = {}
        modules = self._imported_by(function)
        if modules:
            self.has_hidden_reads = True
            base = scope.get("__builtins__", vars(builtins))
            importer = functools.partial(_import_from, imports, base["__import__"])
            scope["__builtins__"] = {**base, "__import__": importer}
        cells = tuple(CellType() for _ in code.co_freevars)
        twin = FunctionType(code, scope, function.__name__, None, cells)
        self._remember(function, twin)
        imports.update(self.convert(modules))
        vars(twin)["captured_imports"] = imports
        outside = {**function.__globals__, **vars(function).get("captured_globals", {})}
        if not names.isdisjoint({"eval", "globals"}):
            self.has_hidden_reads = True
            hidden = {name: self.convert(outside[name]) for name in _words_in(code) & set(outside)}
            vars(twin)["captured_globals"] = hidden
            scope.update(hidden)
        scope.update({name: self.convert(outside[name]) for name in names if name in outside})
        for cell, (name, value) in zip(cells, closure_of(function).items(), strict=True):
            # A copied class comes just before its original, where super() starts to look.
            cell.cell_contents = value if name == "__class__" else self.convert(value)
        twin.__defaults__ = self.convert(function.__defaults__)
        twin.__kwdefaults__ = self.convert(function.__kwdefaults__)
        return twin

    def _imported_by(self, function: FunctionType) -> dict[str, ModuleType]:
        """The user's own modules that a function imports within its body, and their packages."""
        if "captured_imports" in vars(function) or not self._is_near(function.__module__):
            return vars(function).get("captured_imports", {})
        modules = {}
        for name in filter(self.is_own, _imports_in(function.__code__)):
            with contextlib.suppress(ImportError, ValueError):  # calling it will tell
                for each in (name, name.partition(".")[0]):
                    modules[each] = importlib.import_module(each)
        return {name: module for name, module in modules.items() if self._is_near(name)}

    def new_scope(self, function: FunctionType) -> dict[str, Any]:
        """The globals that the copy of a function starts with."""
        return {"__name__": function.__module__}

    def _is_read(self, name: str) -> bool:
        if name.startswith("__") and name.endswith("__"):
            return name in _CALLED_UNNAMED
        return name in self._names or not self._names.isdisjoint(_READ_ANY)

    def attributes(self, value: Any) -> dict[str, Any]:
        """The attributes that an object, a class or a module holds itself."""
        held = dict(getattr(value, "__dict__", {}))
        for cls in () if isinstance(value, type | ModuleType) else type(value).__mro__[:-1]:
            slots = (name for name, each in vars(cls).items() if type(each) is MemberDescriptorType)
            held.update({name: getattr(value, name) for name in slots if hasattr(value, name)})
        return {name: each for name, each in held.items() if type(each) is not MemberDescriptorType}

    def _filled(self, value: Any, twin: Any) -> Any:
        self._remember(value, twin)
        assign: Any = type.__setattr__ if isinstance(twin, type) else object.__setattr__
        reads_any = hasattr(type(value), "__getattr__") or hasattr(type(value), "__getitem__")
        for name, each in self.attributes(value).items():
            if self._is_read(name) or (reads_any and not name.startswith("__")):
                converted = self.convert(each)
                assign(twin, name, converted)
                if isinstance(converted, functools.cached_property):
                    converted.__set_name__(twin, name)
        return twin

    def _subclass(self, cls: type) -> Any:
        """A subclass whose attributes hide the original's, and likewise for each base."""
        bases = [self.convert(base) for base in cls.__bases__ if self._is_near(base.__module__)]
        if id(cls) in self._copies:  # a base's method names this class
            return self._copies[id(cls)][1]
        try:
            twin = type(cls)(cls.__name__, (cls, *bases), {"__module__": cls.__module__})
        except TypeError:  # it allows no subclass
            return cls
        return self._filled(cls, twin)

    def _instance(self, value: Any) -> Any:
        cls = self.convert(type(value))
        if id(value) in self._copies:  # one of its methods names this very object
            return self._copies[id(value)][1]
        try:
            twin = object.__new__(cls)
        except TypeError:  # it is also a dictionary, an array or the like
            return self.leaf(value)
        return self._filled(value, twin)
