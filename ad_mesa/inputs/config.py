"""Read settings from a TOML file, and from NAME=VALUE on the command line."""

import re
import tomllib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ad_mesa.inputs.text import CODE_PAGES, read_text

_PATH_KEYS = ("model", "initial", "out")
# The keys of a configuration file that are about the run. All others set the model.
RUN_KEYS = (*_PATH_KEYS, "events", "until", "seed", "columns", "decimal", "drop_missing")


def _parsed(text: str, path: Path) -> dict[str, object]:
    # In a double-quoted Windows path, TOML would silently turn \t into a tab, and so on.
    keys = "|".join(_PATH_KEYS)
    for line in re.finditer(rf'(?im)^[ \t]*({keys})[ \t]*=[ \t]*"([^"\n]*)"', text):
        if re.search(r"\\(?!u[0-9a-fA-F]{4})", line[2].replace("\\\\", "")):
            number = text.count("\n", 0, line.start()) + 1
            raise ValueError(
                f"{path}, line {number}: between double quotes a backslash begins an escape. Put "
                f"the path in single quotes, or use forward slashes: {line[1]} = '{line[2]}'"
            )
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        advice = 'Write lines like k0 = 200.5 or algorithm = "paired"'
        raise ValueError(f"{path}: {error}. {advice}") from None


def _texts_in(value: object) -> Iterator[str]:
    """Yield every key and every string in parsed TOML."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list | tuple):
        for each in value.items() if isinstance(value, dict) else value:
            yield from _texts_in(each)


def _looks_western(text: str) -> bool:
    """Return whether accented letters are isolated. Other scripts read as cp1252 give long runs."""
    words = re.findall(r"[A-Za-z\x80-\U0010ffff]+", text)
    return not any(re.search(r"[^A-Za-z]{3}|^[^A-Za-z]{2}$", word) for word in words)


def _check_guessed_letters(table: dict[str, object], path: Path, encoding: str) -> None:
    """Warn or raise if any of a file's text depends on an encoding that was only guessed."""
    guessed = [text for text in _texts_in(table) if not text.isascii()]
    start = f"{path} is not in the encoding UTF-8, which TOML requires"
    for text in guessed:
        if encoding != "cp1252" or not _looks_western(text):
            raise ValueError(f"{start}, so {text!r} may be garbled. Save the file as UTF-8")
    if guessed:
        warnings.warn(
            f"{start}. It is read as Western European text, with {', '.join(map(repr, guessed))}. "
            "If that is wrong, save the file as UTF-8.",
            stacklevel=2,
        )


def _are_columns(given: object) -> bool:
    """Return whether `given` is a column's name or number, or a list or a table of these."""
    if isinstance(given, dict):
        given = list(given.values())
    entries = given if isinstance(given, list) else [given]
    return all(type(entry) in (str, int) for entry in entries)


def read_config(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the run's keys, and the model's settings from the top level and from [parameters]."""
    text, encoding = read_text(path, 2**20, "configuration file")
    table = _parsed(text, path)
    if encoding in CODE_PAGES:
        _check_guessed_letters(table, path, encoding)
    run: dict[str, Any] = {}
    settings: dict[str, Any] = {}
    for key, value in table.items():
        if key.lower() == "parameters" and isinstance(value, dict):
            target, entries = settings, value
        elif key.lower() in RUN_KEYS:
            target, entries = run, {key.lower(): value}
        else:
            target, entries = settings, {key: value}
        if twice := entries.keys() & target.keys():
            raise ValueError(f"{path} sets {twice.pop()} twice")
        target.update(entries)
    for key in (*_PATH_KEYS, "decimal"):
        if not isinstance(run.get(key, ""), str):
            raise TypeError(f"{path}: {key} must be text in quotes, not {run[key]!r}")
    if not isinstance(run.get("drop_missing", False), bool):
        raise TypeError(f"{path}: drop_missing must be true or false, not {run['drop_missing']!r}")
    if not _are_columns(run.get("columns", [])):
        examples = 'like ["depth", "length"] or like { depth = "Bill", age = "Years" }'
        raise TypeError(f"{path}: columns must be {examples}, not {run['columns']!r}")
    for key in ("initial", "out"):  # paths are relative to the file that names them
        if key in run:
            run[key] = path.parent / Path(run[key]).expanduser()
    if ".py" in run.get("model", ""):
        run["model"] = str(path.parent / Path(run["model"]).expanduser())
    return run, settings


def assignments(texts: list[str] | None, flag: str) -> dict[str, str]:
    """Parse the name=value texts that were given with a command-line flag."""
    result: dict[str, str] = {}
    for text in texts or ():
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value):
            raise ValueError(f"{flag} takes name=value, not {text!r}")
        if name in result:
            raise ValueError(f"{flag} gives {name} twice")
        result[name] = value
    return result
