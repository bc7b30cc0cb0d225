"""The arguments that several commands take, and the model that they add up to."""

import contextlib
import re
import secrets
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
import typer
from typer import Argument, Option

from ad_mesa import checks
from ad_mesa.inputs import RUN_KEYS, ModelSpec, assignments, read_config, read_founders, settings_of
from ad_mesa.runs import Goal


def _whole_number(text: Any) -> int:
    """Also written as 1e3 or 1,000."""
    digits = re.sub(r",(?=\d{3}\b)", "", str(text))
    try:
        return int(digits) if digits.isdecimal() else checks.count("it", float(digits))
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a whole number from 0 up") from None


def count_option(help: str) -> Any:
    """An option that takes a whole number."""
    return Option(parser=_whole_number, metavar="N", help=help)


def at_home(path: Path | None) -> Path | None:
    """With ~ as the home folder. Not every shell expands it, and none does after an =."""
    return None if path is None else path.expanduser()


Model = Annotated[
    str | None, Argument(help="A gallery name, or your own file.py.", show_default=False)
]
Algorithm = Annotated[str | None, Option(help="gillespie, max-death or paired.")]
Events = Annotated[float | None, Option(metavar="N", help="Stop after this many events in all.")]
Until = Annotated[float | None, Option(metavar="T", help="Stop at this time.")]
Seed = Annotated[int | None, count_option("The same seed gives the same result.")]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="Set a parameter; see 'list MODEL'."),
]
Config = Annotated[
    Path | None, Option(callback=at_home, help="A TOML file of settings. Flags override it.")
]
Initial = Annotated[
    Path | None, Option(callback=at_home, help="A table of founders, one row for each.")
]
Columns = Annotated[
    str | None, Option(metavar="A,B", help="Its trait columns, if not trait_0, ...")
]
Decimal = Annotated[
    str | None, Option(metavar="MARK", help="Its decimal mark, if in doubt: . or ,")
]
DropMissing = Annotated[
    bool, Option("--drop-missing", help="Leave out its rows that lack a trait.")
]
Out = Annotated[
    Path | None,
    Option(callback=at_home, help="The folder to write; by default a new one in results/."),
]
Csv = Annotated[bool, Option("--csv", help="Also write the tables as CSV.")]
Format = Annotated[str, Option("--format", help="The picture's format: png, svg or pdf.")]


class Request(NamedTuple):
    """What a command line and its configuration file ask for."""

    spec: ModelSpec
    goal: Goal
    out: Path | None


def request(
    settings: list[str] | None,
    config: Path | None,
    algorithm: str | None = None,
    default_seed: int | None = None,
    **flags: Any,
) -> Request:
    """Join the file's keys with the flags of the same names. With no seed at all, draw one."""
    keys, values = read_config(config) if config else ({}, {})
    flags = {name: value for name, value in flags.items() if value is not None}
    if flags.get("drop_missing") is False:
        del flags["drop_missing"]
    if flags.keys() & {"events", "until"}:
        keys = {name: value for name, value in keys.items() if name not in ("events", "until")}
    keys.update(flags)
    if "model" not in keys:
        raise ValueError("Name a model: one from 'ad-mesa list', or your own file.py")
    given = assignments(settings, "--set") | ({"algorithm": algorithm} if algorithm else {})
    if (steps := {"events_per_step", "time_per_step"}) & given.keys():
        values = {name: value for name, value in values.items() if name not in steps}
    spec = ModelSpec.of(keys["model"])
    misplaced = set(RUN_KEYS) - settings_of(spec.model_class).keys()
    if names := sorted(misplaced & values.keys()):
        raise ValueError(
            f"{config}: {', '.join(names)} belong(s) to the run, and not to the model. Move such "
            "lines above [parameters]"
        )
    if names := sorted(misplaced & given.keys()):
        raise ValueError(f"{names[0]} is not one of the model's parameters. Use --{names[0]}")
    spec = spec.with_settings(values).with_settings(given)
    seed = keys.get("seed", secrets.randbelow(2**31) if default_seed is None else default_seed)
    spec = replace(spec, seed=checks.count("seed", seed))
    if "initial" in keys:
        columns = keys.get("columns")
        if columns is not None:
            columns = (
                columns.split(",")
                if isinstance(columns, str)
                else np.ravel(columns).astype(str).tolist()
            )
        drop = keys.get("drop_missing", False)
        founders = read_founders(keys["initial"], columns, keys.get("decimal"), drop)
        print(founders)
        spec = replace(spec, initial=founders.traits)
    elif unused := keys.keys() & {"columns", "decimal", "drop_missing"}:
        flag = min(unused).replace("_", "-")
        raise ValueError(f"--{flag} describes the table of --initial, which is not given")
    goal = Goal.of(spec.model_class, keys.get("events"), keys.get("until"))
    return Request(spec, goal, keys.get("out"))


@contextlib.contextmanager
def telling_of_ctrl_c() -> Iterator[None]:
    """On Ctrl-C, say what was saved. Typer alone would leave without a word."""
    try:
        yield
    except KeyboardInterrupt as error:
        print("Interrupted.", *getattr(error, "__notes__", ()), file=sys.stderr)
        raise typer.Exit(130) from None
