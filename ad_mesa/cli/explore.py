"""`ad-mesa app`."""

import importlib.util
import os
import runpy
import sys
import warnings
from typing import Annotated

from typer import Option

from ad_mesa.cli import options as opt


def app(
    model: opt.Model = None,
    port: Annotated[int | None, Option(help="By default 8765, or the next that is free.")] = None,
    browser: Annotated[bool, Option("--open/--no-open", help="Open it in a browser.")] = True,
) -> None:
    """Open the explorer, on this computer only (127.0.0.1)."""
    if importlib.util.find_spec("solara") is None:
        raise ImportError("The explorer needs the app extra: pip install 'ad-mesa[app]'")
    from ad_mesa.explorer.serving import MODEL_VARIABLE, environment
    from ad_mesa.inputs import ModelSpec

    os.environ.update({MODEL_VARIABLE: ModelSpec.of(model or "branching").name, **environment()})
    # The warnings of Solara's web server are advice on cookies and proxies for public sites.
    warnings.filterwarnings("ignore", category=UserWarning, module=r"solara\.server\.starlette")
    words = ["solara", "run", "ad_mesa.explorer.page"]
    words += ["--host", "127.0.0.1", "--production", "--no-check-version"]
    words.append("--open" if browser else "--no-open")
    if port:
        words += ["--port", str(port)]
    sys.argv = words
    runpy.run_module("solara", run_name="__main__")  # last, since it reads its settings on import
