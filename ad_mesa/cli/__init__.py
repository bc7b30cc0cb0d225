"""The `ad-mesa` command. Each command imports what it needs when it runs, so that help is quick."""

import atexit
import gc
import os
import sys
import warnings

import typer

from ad_mesa.cli import analyze, explore, figures, listing, run, sweep
from ad_mesa.support.errors import SimulationError
from ad_mesa.support.portability import print_in_any_encoding

__all__ = ["main"]

app = typer.Typer(
    help="Individual-based adaptive dynamics: simulate an ecology, analyse it, explore it.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command("list")(listing.list_models)
app.command()(run.run)
app.command()(run.resume)
app.command()(run.plot)
app.command()(analyze.analyze)
app.command()(figures.figure)
app.command()(explore.app)
app.command()(sweep.sweep)

_USER_ERRORS = (MemoryError, ValueError, TypeError, OSError, ImportError, ArithmeticError)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    """Run a command. An error that the user can fix gives a message and exit status 1."""
    arguments = sys.argv[1:] if arguments is None else arguments
    print_in_any_encoding()
    # Collect garbage seldom. During imports and at exit it would take a fifth of a short run.
    thresholds = gc.get_threshold()
    gc.set_threshold(100_000, *thresholds[1:])
    atexit.register(gc.freeze)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="ad-mesa")
        except (SimulationError, *_USER_ERRORS) as error:
            if os.environ.get("AD_MESA_TRACEBACK"):
                raise
            print(f"Error: {error}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
            raise SystemExit(1) from None
        finally:
            gc.set_threshold(*thresholds)
