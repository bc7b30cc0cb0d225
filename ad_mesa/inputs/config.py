"""Settings from a TOML file and from NAME=VALUE on the command line."""

import tomllib
from pathlib import Path
from typing import Any

from ad_mesa.inputs.text import read_text

# The keys of a configuration file that are about the run. All others set the model.
RUN_KEYS = ("model", "events", "until", "seed", "initial", "columns", "decimal", "out")


def read_config(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The run's keys, and the model's settings from the top level and from [parameters]."""
    try:
        table = tomllib.loads(read_text(path, 2**20, "configuration file"))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f'{path}: {error}. Write lines like k0 = 200.5 or algorithm = "paired"'
        ) from None
    run: dict[str, Any] = {}
    settings: dict[str, Any] = {}
    for key, value in table.items():
        if key.lower() == "parameters" and isinstance(value, dict):
            entries = value
            target = settings
        elif key.lower() in RUN_KEYS:
            entries = {key.lower(): value}
            target = run
        else:
            entries = {key: value}
            target = settings
        if twice := entries.keys() & target.keys():
            raise ValueError(f"{path} sets {twice.pop()} twice")
        target.update(entries)
    for key in ("model", "initial", "out", "decimal"):
        if not isinstance(run.get(key, ""), str):
            raise TypeError(f"{path}: {key} must be text in quotes, not {run[key]!r}")
    for key in ("initial", "out"):  # paths are relative to the file that names them
        if key in run:
            run[key] = path.parent / run[key]
    if ".py" in run.get("model", ""):
        run["model"] = str(path.parent / run["model"])
    return run, settings


def assignments(texts: list[str] | None, flag: str) -> dict[str, str]:
    """{name: value} from texts of the form name=value."""
    result: dict[str, str] = {}
    for text in texts or ():
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value):
            raise ValueError(f"{flag} takes name=value, not {text!r}")
        if name in result:
            raise ValueError(f"{flag} gives {name} twice")
        result[name] = value
    return result
