"""The public interface as plain data. Run this module to print it, and so to pin a release."""

import importlib
import inspect
import json

import typer

import ad_mesa as ad
from ad_mesa.cli import app

MODULES = ["", ".theory", ".analysis", ".viz", ".viz.components", ".models"]


def parameters(function):
    """Each parameter's name, its kind, and the repr of its default or None."""
    function = getattr(function, "f", function)  # a Solara component
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def members(cls):
    """What a class has from ad-mesa itself: parameters for a method, and else a word."""
    found = {}
    for base in reversed(cls.__mro__):
        if not base.__module__.startswith("ad_mesa"):
            continue
        for name in [*inspect.get_annotations(base), *vars(base)]:
            if name.startswith("_") and name not in ("__init__", "__call__"):
                continue
            value = getattr(cls, name, None)
            if inspect.isfunction(value):
                found[name] = parameters(value)
            elif isinstance(value, property) and value.fset:
                found[name] = "settable"
            else:
                found[name] = "attribute"
    return found


def names():
    """Every name in a public `__all__`, and the classes of what public functions return."""
    values = {}
    for suffix in MODULES:
        module = importlib.import_module(f"ad_mesa{suffix}")
        values.update({f"{module.__name__}.{n}": getattr(module, n) for n in module.__all__})
    values["ad_mesa.load()"] = inspect.signature(ad.load).return_annotation
    lyapunov = inspect.signature(ad.theory.lyapunov_exponent).return_annotation
    values["ad_mesa.theory.lyapunov_exponent()"] = lyapunov
    return values


def described(value):
    if isinstance(value, type):
        return members(value)
    if callable(value):
        return {"()": parameters(value)}
    if isinstance(value, dict):
        return dict.fromkeys(value, "attribute")
    return {}


def commands():
    """The arguments and flags of each command."""
    return {
        f"ad-mesa {name}": {
            flag: repr(each.default)
            for each in command.params
            for flag in [*each.opts, *each.secondary_opts]
        }
        for name, command in typer.main.get_command(app).commands.items()
    }


def interface():
    return {name: described(value) for name, value in names().items()} | commands()


if __name__ == "__main__":
    lines = [f" {json.dumps(name)}: {json.dumps(value)}" for name, value in interface().items()]
    print("{", ",\n".join(lines), "}", sep="\n")
