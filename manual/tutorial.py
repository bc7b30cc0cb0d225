"""Run the tutorial, and put into it what it prints and draws."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from manual import pictures

# A block of code, and the block of text that follows it at once, if any.
_BLOCK = re.compile(r"```(python|sh)\n(.*?)```\n(\n```text\n.*?```\n)?", re.DOTALL)
_PICTURE = re.compile(r"\(images/tutorial/(\w+)\.png\)")
_MARK = "\f"  # between what two blocks print


def _printed(blocks: list[tuple[str, str, str]], folder: Path) -> list[str]:
    """What each block prints, when all are run in turn as one script."""
    lines = ["import shlex, subprocess, sys"]
    for language, code, _ in blocks:
        if named := re.match(r"# (\w+\.py)\n", code):
            (folder / named[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            lines.append(code)
        else:
            for words in re.findall(r"^ad-mesa (.*)", code, re.MULTILINE):
                call = f"[sys.executable, '-m', 'ad_mesa', *shlex.split({words!r})]"
                lines.append(f"subprocess.run({call}, check=True)")
        lines.append(f"print({_MARK!r}, end='', flush=True)")
    (folder / "tutorial.py").write_text("\n".join(lines), encoding="utf-8")
    command = [sys.executable, "tutorial.py"]
    output = subprocess.check_output(command, cwd=folder, encoding="utf-8")
    output = output.replace(f"{folder.resolve()}{os.sep}", "")
    return output.split(_MARK)


def rewrite(docs: Path) -> None:
    """Its blocks of text and its pictures."""
    path = docs / "tutorial.md"
    text = path.read_text("utf-8")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        printed = iter(_printed(_BLOCK.findall(text), folder))
        for stem in _PICTURE.findall(text):
            pictures.keep(
                next(folder.rglob(f"{stem}.png")), docs / "images/tutorial" / f"{stem}.png"
            )

    def with_output(block: re.Match) -> str:
        output = f"\n```text\n{next(printed)}```\n"
        return f"```{block[1]}\n{block[2]}```\n{output if block[3] else ''}"

    path.write_text(_BLOCK.sub(with_output, text), encoding="utf-8")
