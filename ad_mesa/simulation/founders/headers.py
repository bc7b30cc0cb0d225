"""Compare column names, ignoring letter case, punctuation and units."""

import functools
import re
import unicodedata
from collections.abc import Collection, Sequence

_BRACKETED = re.compile(r"(.+?)[(\[{]([^()\[\]{}]*)[)\]}]_?")
# Without brackets only a known unit counts, since "depth_left" is not a depth in "left".
_SUFFIXED = re.compile(
    r"(.+?)(?:_in|_?[,/])?[_,/](?:[nμumck]?m|[μumk]?g|ml|sec|seconds|minutes|h|hrs?|hours|d|days?"
    r"|weeks|months|y|yrs?|years?|deg|degrees|%)_?"
)
# These words change the quantity: "depth (SD)" is not a depth, and "age (at death)" is not an age.
_NOT_A_UNIT = re.compile(r"(?:sd|se|sem|ci|var|err|error|max|log\d*|ln|class|at)(?:[_,].*)?")


@functools.lru_cache(maxsize=4096)
def normalised(name: str) -> str:
    """Return a name in lower case, without quotes, and with underscores as its separators."""
    name = unicodedata.normalize("NFKC", name).replace("\u200b", "").strip().strip("'\"").casefold()
    return re.sub(r"^trait(?=\d)", "trait_", re.sub(r"[\s_.\-]+", "_", name))


@functools.lru_cache(maxsize=4096)
def _compact(name: str) -> str:
    """Return a form that "Beak depth" and "BeakDepth" share. Separators between digits are kept."""
    return re.sub(r"(?<!\d)_|_(?!\d)", "", normalised(name))


@functools.lru_cache(maxsize=4096)
def without_unit(name: str) -> str:
    """Return the normalised name, without any unit at its end."""
    name = normalised(name)
    bracketed = _BRACKETED.fullmatch(name)
    if bracketed and not _NOT_A_UNIT.fullmatch(bracketed[2]):
        return bracketed[1].rstrip("_")
    suffixed = _SUFFIXED.fullmatch(name)
    return suffixed[1].rstrip("_") if suffixed else name


def trait_number(name: str) -> int | None:
    """Return k for a column called trait_k, and None for any other."""
    numbered = re.fullmatch(r"trait_(\d{1,9})", without_unit(name))
    return int(numbered[1]) if numbered else None


def is_locus(name: str) -> bool:
    """Return whether a column is called locus_j_k."""
    return bool(re.fullmatch(r"locus_\d+_\d+", normalised(name)))


def is_nameless(name: str) -> bool:
    """Return whether a column has no heading, or the placeholder that pandas gives it."""
    return bool(re.fullmatch(r"|unnamed:_\d+", normalised(name)))


def matches(name: str, header: Sequence[str], taken: Collection[int] = ()) -> list[int]:
    """Return the indices of the columns that match a name best, except those that are `taken`.

    Either the name or the heading may have a unit. If both have one, the units must be the same.
    """
    free = [k for k in range(len(header)) if k not in taken and normalised(header[k])]
    same = [k for k in free if normalised(header[k]) == normalised(name)]
    if len(same) > 1 and trait_number(name) is None:  # a table may have both x and X
        return [k for k in same if header[k].strip() == name.strip()] or same
    return (
        same
        or [k for k in free if _compact(header[k]) == _compact(name)]
        or [k for k in free if _compact(without_unit(header[k])) == _compact(name)]
        or [k for k in free if _compact(header[k]) == _compact(without_unit(name))]
    )
