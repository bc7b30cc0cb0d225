"""Each public class and function explains its parameters, and has an example that runs."""

import doctest
import inspect
import re

import matplotlib.pyplot as plt
import pytest

from tests.support.interface import members, names, parameters

PUBLIC = {name: value for name, value in names().items() if callable(value)}
ALL = pytest.mark.parametrize("name", PUBLIC)


def explained_in(docstring):
    """The names before the colons of a docstring's entries, as in `low, high: The range`."""
    entries = re.findall(r"^\s+(\*{0,2}\w+(?:,\s+\*{0,2}\w+)*):\s", docstring or "", re.MULTILINE)
    return {name.strip("* \n") for entry in entries for name in entry.split(",")}


def docstring_of(value):
    return getattr(value, "f", value).__doc__  # a Solara component wraps its function


def unexplained(signature, docstring):
    return {name for name, *_ in signature} - {"self", "cls"} - explained_in(docstring)


@ALL
def test_every_parameter_is_explained(name):
    value = PUBLIC[name]
    if not isinstance(value, type):
        assert unexplained(parameters(value), docstring_of(value)) == set()
        return
    missing = {}
    for member, signature in members(value).items():
        if isinstance(signature, list):
            is_constructor = member == "__init__"
            text = value.__doc__ if is_constructor else inspect.getdoc(getattr(value, member))
            missing[member] = unexplained(signature, text)
    assert {member: found for member, found in missing.items() if found} == {}


@ALL
def test_the_example_runs_and_prints_what_it_shows(name, tmp_path, monkeypatch):
    """Each example starts in an empty folder, and imports all that it needs."""
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(docstring_of(PUBLIC[name]), {}, name, None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    failed, attempted = runner.run(example)
    plt.close("all")
    assert attempted > 0 and failed == 0
