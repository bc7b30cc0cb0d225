"""The arguments that several commands take."""

import contextlib
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option
from typer.models import OptionInfo


def _whole_number(text: str | int) -> int:
    """Parse a whole number, which may also be written as 1e3 or 1,000."""
    digits = re.sub(r",(?=\d{3}\b)", "", str(text))
    with contextlib.suppress(ValueError):
        if digits.isdecimal():
            return int(digits)
        if float(digits).is_integer() and float(digits) >= 0:
            return int(float(digits))
    raise typer.BadParameter(f"{text!r} is not a whole number from 0 up")


def count_option(help: str) -> OptionInfo:
    """An option that takes a whole number."""
    return Option(parser=_whole_number, metavar="N", help=help)


def expand_home(path: Path | None) -> Path | None:
    """Expand ~ to the home folder. Not every shell does so, and none does after an =."""
    return None if path is None else path.expanduser()


def _path_option(help: str) -> OptionInfo:
    return Option(callback=expand_home, help=help)


Model = Annotated[
    str | None, Argument(help="A gallery name, or your own file.py.", show_default=False)
]
Algorithm = Annotated[str | None, Option(help="gillespie, max-death or paired.")]
Events = Annotated[float | None, Option(metavar="N", help="Stop after this many events in all.")]
Until = Annotated[float | None, Option(metavar="T", help="Stop at this time.")]
Seed = Annotated[int | None, count_option("The same seed gives the same result.")]
_SET_HELP = "Set a parameter; see 'list MODEL'."
Set = Annotated[list[str] | None, Option("--set", metavar="NAME=VALUE", help=_SET_HELP)]
Config = Annotated[Path | None, _path_option("A TOML file of settings. Flags override it.")]
Initial = Annotated[Path | None, _path_option("A table of founders, one row for each.")]
_COLUMNS_HELP = (
    "Its trait columns in order, and the column for any role, as in "
    "depth,age=Years,position_0=East. By default columns are found by name."
)
Columns = Annotated[str | None, Option(metavar="A,ROLE=B", help=_COLUMNS_HELP)]
Decimal = Annotated[
    str | None, Option(metavar="MARK", help="Its decimal mark, if in doubt: . or ,")
]
DropMissing = Annotated[
    bool, Option("--drop-missing", help="Leave out its rows that lack a value.")
]
Out = Annotated[Path | None, _path_option("The folder to write; by default a new one in results/.")]
Csv = Annotated[bool, Option("--csv", help="Also write the tables as CSV.")]
Format = Annotated[str, Option("--format", help="The picture's format: png, svg or pdf.")]


@contextlib.contextmanager
def telling_of_ctrl_c() -> Iterator[None]:
    """On Ctrl-C, print what was saved. Typer alone would exit silently."""
    try:
        yield
    except KeyboardInterrupt as error:
        print("Interrupted.", *getattr(error, "__notes__", ()), file=sys.stderr)
        raise typer.Exit(130) from None
