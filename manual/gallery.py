"""The gallery page, from each model's docstring and from the picture that its command draws."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

from ad_mesa.inputs import ModelSpec
from ad_mesa.models import GALLERY
from manual import pictures

_SECTIONS = {
    "One population": "branching branching-nd kisdi snowdrift two-kernel suicide",
    "Cycles and chaos": "limit-cycle lorenz random-chaos",
    "Resources and seasons": "chemostat virulence food-web seasons",
    "Several species, stages or patches": "red-queen stages soft-selection",
    "Age, space and sex": "growing spatial-logistic gradient speciation",
    "With Mesa's own agents and steps": "harvest islands rescue",
}
_HEAD = """\
# Gallery

Each of these models is about a screen of Python, in the folder `models`. Copy the one that is
nearest to your question. The command under each picture draws it, with the model's defaults. In the
pictures time runs upward, and darker blue means more individuals. "After" marks a model whose
constants were not checked against its paper.

Give `analyze` in place of `run` for what the theory expects, `app` to [explore](explorer.md) it,
and `list` for its parameters. `make pictures` writes this page.
"""


def _command(name: str) -> list[str]:
    return ["run", name, "--seed", "1"]


def _entry(name: str) -> str:
    cls = GALLERY[name]
    text = " ".join(ModelSpec.of(name).about.split())
    about, question, source, result = re.split(r" (?:Question|Source|Known result): ", text)
    return (
        f"### `{name}`: {question}\n\n{about}\n\n"
        f"![What `{name}` shows](images/gallery/{name}.png)\n\n"
        f"- **Command:** `ad-mesa {' '.join(_command(name))}`. "
        f"In Python, `ad.models.{cls.__name__}`.\n"
        f"- **Source:** {source}\n"
        f"- **Known result:** {result}\n"
    )


def page() -> str:
    """The text."""
    parts = [_HEAD]
    for title, names in _SECTIONS.items():
        parts += [f"## {title}\n", *map(_entry, names.split())]
    return "\n".join(parts)


def rewrite(docs: Path) -> None:
    """The text and every picture."""
    for name in GALLERY:
        with tempfile.TemporaryDirectory() as folder:
            out = Path(folder, "out")
            command = [sys.executable, "-m", "ad_mesa", *_command(name), "--out", str(out)]
            subprocess.run(command, check=True)
            pictures.keep(out / "overview.png", docs / "images" / "gallery" / f"{name}.png")
    (docs / "gallery.md").write_text(page(), encoding="utf-8")
