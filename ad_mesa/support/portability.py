"""Workarounds for Windows and for network drives."""

import codecs
import errno
import os
import shlex
import subprocess
import sys
import tempfile
import time
import unicodedata
from pathlib import Path

WINDOWS = os.name == "nt"
_ASCII_SIGNS = {"−": "-", "≤": "<=", "≥": ">=", "→": "->", "√": "sqrt", "∂": "d", "⁻": "^-"}
_NO_SYSTEM_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
_REPLACE_WAITS = (0.01, 0.05, 0.2, 0.5, 1.0, 2.0)  # seconds


def command_line(words: list[str]) -> str:
    """Join arguments into one command line, quoted for this system's shell."""
    return subprocess.list2cmdline(words) if WINDOWS else shlex.join(words)


def replace_file(source: Path, target: Path) -> None:
    """Rename `source` to `target`, retrying while Windows reports that the target is open."""
    for wait in _REPLACE_WAITS:
        try:
            os.replace(source, target)
        except PermissionError:
            time.sleep(wait)
        else:
            return
    raise PermissionError(
        f"{target} cannot be replaced. If another program has it open, close it there and try again"
    )


def has_system_locks(folder: Path) -> bool:
    """Return whether the folder's drive supports file locks. Some network drives do not."""
    if WINDOWS:
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in _NO_SYSTEM_LOCKS
    return True


def _as_ascii(character: str) -> str:
    name = unicodedata.name(character, "")
    if name.startswith("GREEK"):
        letter = name.split()[-1]
        return letter.title() if "CAPITAL" in name else letter.lower()
    plain = _ASCII_SIGNS.get(character) or unicodedata.normalize("NFKC", character)
    return plain.encode("ascii", "backslashreplace").decode()


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_as_ascii, error.object[error.start : error.end])), error.end


def print_in_any_encoding() -> None:
    """Make the standard streams spell out characters that their encoding lacks: σ as sigma."""
    codecs.register_error("spell_out", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="spell_out")
