"""`ad-mesa app`."""

import importlib.util
import os
import sys
from typing import Annotated

from typer import Option

from ad_mesa.cli import options as opt
from ad_mesa.inputs import ModelSpec


def app(
    model: opt.Model = None,
    port: Annotated[int | None, Option(help="By default 8765, or the next that is free.")] = None,
    browser: Annotated[bool, Option("--open/--no-open", help="Open it in a browser.")] = True,
) -> None:
    """Open the explorer, on this computer only (127.0.0.1)."""
    if importlib.util.find_spec("solara") is None:
        raise ImportError("The explorer needs the app extra: pip install 'ad-mesa[app]'")
    from ad_mesa.explorer.serving import MODEL_VARIABLE, environment

    settings = {MODEL_VARIABLE: ModelSpec.of(model or "branching").name, **environment()}
    command = [sys.executable, "-m", "solara", "run", "ad_mesa.explorer.page"]
    command += ["--host", "127.0.0.1", "--production", "--no-check-version"]
    command.append("--open" if browser else "--no-open")
    if port:
        command += ["--port", str(port)]
    os.execve(sys.executable, command, {**os.environ, **settings})
