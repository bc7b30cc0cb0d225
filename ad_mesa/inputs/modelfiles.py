"""Find a model class by its gallery name, or in a user's Python file."""

import functools
import hashlib
import inspect
import linecache
import sys
import traceback
from collections.abc import Iterable
from pathlib import Path
from types import FunctionType, ModuleType

import mesa
import numpy as np

from ad_mesa.ecology import Part
from ad_mesa.ecology.functions.copying import closure_of, is_library, names_in
from ad_mesa.inputs.text import read_text
from ad_mesa.models import GALLERY
from ad_mesa.support import checks

# Python 3.14 keeps a class's annotations in these. Their source text may be the whole file.
_ANNOTATIONS = ("__annotate__", "__annotate_func__", "__annotations_cache__")


def _split(name: str) -> tuple[str, str]:
    stem, _, class_name = name.rpartition(".py")
    return f"{stem}.py", class_name.removeprefix(":")


def read_source(name: str) -> tuple[str, str | None]:
    """Return a model's name with any path made absolute, and the text of its file if it has one."""
    if not name.endswith(".py") and ".py:" not in name:
        return name, None
    file, class_name = _split(name)
    path = Path(file).expanduser().resolve()
    source, _ = read_text(path, 2**20, "model file")
    return f"{path}:{class_name}".rstrip(":"), source


def model_class(name: str, source: str | None) -> type[mesa.Model]:
    """Return the model class of this name. For a user's file, this executes `source` once."""
    if source is None:
        if name not in GALLERY and Path(f"{name}.py").is_file():
            raise ValueError(f"Unknown model {name!r}. For your own file, write {name}.py")
        return GALLERY[checks.choice("model", name, GALLERY)]
    file, class_name = _split(name)
    module = _module(file, source)
    classes = {key: each for key, each in vars(module).items() if isinstance(each, type)}
    models = {key: cls for key, cls in classes.items() if issubclass(cls, mesa.Model)}
    found = {key: cls for key, cls in models.items() if cls.__module__ == module.__name__}
    if class_name:
        return found[checks.choice(f"model class in {file}:", class_name, found)]
    bases = {base for cls in found.values() for base in cls.__mro__[1:]}
    leaves = set(found.values()) - bases
    if len(leaves) == 1:
        return leaves.pop()
    if leaves:
        raise ValueError(f"{file} defines several models. Name one: {file}:{next(iter(found))}")
    raise ValueError(f"{file} must define a subclass of ad.EvolutionModel or mesa.Model")


@functools.cache
def _module(file: str, source: str) -> ModuleType:
    digest = hashlib.sha256(source.encode()).hexdigest()[:12]
    module = sys.modules[f"model_{digest}"] = ModuleType(f"model_{digest}")
    module.__file__ = file
    # The text may come from a run folder or another machine, so `inspect` must not read the file.
    label = f"{file} ({digest})"
    linecache.cache[label] = (len(source), None, source.splitlines(keepends=True), label)
    if (folder := str(Path(file).parent)) not in sys.path:
        sys.path.append(folder)  # so that the file can import its neighbours
    try:
        exec(compile(source, label, "exec", dont_inherit=True), vars(module))
    except Exception as error:
        stack = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in stack if frame.filename == label]
        line = lines[-1] if lines else getattr(error, "lineno", "?")
        raise ValueError(f"{file}, line {line}: {type(error).__name__}: {error}") from error
    return module


def description(cls: type, ignored: Iterable[str] = (), counted: Iterable[str] = ()) -> str:
    """Return a text that changes if a user's class does, or any function or value that it reads.

    Saved sweeps hold its digest, so the text for a given class must never change.

    Args:
        cls: The model class.
        ignored: Attributes to leave out. Those that hold annotations are left out by default.
        counted: Annotation attributes to include nevertheless, as an earlier release did.
    """
    skipped = {*_ANNOTATIONS, *ignored}.difference(counted)
    seen: set[int] = set()

    def of_value(value: object, names: Iterable[str] = ()) -> str:
        """Describe a value. Of a module, only the `names` that the calling function reads count."""
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, int | float | str | None):
            return repr(value)
        if isinstance(value, Part):
            return of_value({k: v for k, v in vars(value).items() if k[0] != "_"})
        if isinstance(value, dict | list | tuple):
            items = value.items() if isinstance(value, dict) else value
            return f"[{', '.join(of_value(each, names) for each in items)}]"
        if id(value) in seen or not _is_user_defined(value):
            return ""
        seen.add(id(value))
        if isinstance(value, FunctionType):
            return of_function(value)
        members = {
            name: member
            for name, member in getattr(value, "__dict__", {}).items()
            if name[0] != "_" or isinstance(member, FunctionType)
            if name not in skipped
            if name in names or not isinstance(value, ModuleType)
        }
        return of_value([list(members.values()), getattr(value, "__bases__", ())], names)

    def of_function(function: FunctionType) -> str:
        code = function.__code__
        read = sorted(set(names_in(code)))
        try:
            text = inspect.getsource(code)
        except OSError:  # a function that was typed at a prompt has no source
            text = code.co_code.hex() + of_value(code.co_consts)
        outside = [function.__globals__.get(name) for name in read]
        return text + of_value([outside, closure_of(function), function.__defaults__], read)

    return of_value(cls)


def _is_user_defined(value: object) -> bool:
    module = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "")
    package = (module or "").partition(".")[0]  # so that the gallery counts as a library
    return not is_library(package)
