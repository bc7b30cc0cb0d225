"""Read text files in whichever encoding they were saved."""

import codecs
from pathlib import Path

_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark is a prefix of this one
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# These encodings agree on ASCII, so a wrong guess can garble a name but never a number.
CODE_PAGES = ("cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "cp932", "gbk", "latin-1")


def read_bytes(path: Path, limit: int, what: str) -> bytes:
    """Return a file's contents, if it is at most `limit` bytes. Errors call the file `what`."""
    if not path.exists() or path.is_dir():
        raise FileNotFoundError(f"There is no {what} at {path}")
    with path.open("rb") as file:
        data = b"" if path.stat().st_size > limit else file.read(limit + 1)
    if max(path.stat().st_size, len(data)) > limit:
        raise ValueError(f"{path} is larger than the {limit // 2**20} MB that a {what} may be")
    return data


def candidate_encodings(data: bytes, path: Path) -> list[str]:
    """Return the encodings that the bytes may be in, with the likeliest first."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return [encoding]
    head = data[:200]
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 2 * min(even, odd):
        return ["utf-16-be" if even > odd else "utf-16-le"]
    if even or odd or data.startswith(b"PK\x03\x04"):
        raise ValueError(f"{path} is not text. From a spreadsheet, save it as CSV")
    return ["utf-8", *CODE_PAGES]


def decoded(data: bytes, encoding: str) -> str | None:
    """Return the text with Unix line ends and no byte order marks, or None if decoding fails."""
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        return None
    return text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, limit: int, what: str) -> tuple[str, str]:
    """Return a file's text and its encoding. An encoding from `CODE_PAGES` is only a guess."""
    data = read_bytes(path, limit, what)
    for encoding in candidate_encodings(data, path):
        if (text := decoded(data, encoding)) is not None:
            return text, encoding
    raise ValueError(f"{path} is cut short or damaged: it is not valid {encoding}")
