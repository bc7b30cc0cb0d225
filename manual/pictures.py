"""Pictures at a size that suits a page and a repository."""

from pathlib import Path

from PIL import Image

_WIDEST = 1500
_COLOURS = 256


def keep(source: Path, target: Path) -> None:
    """Copy a picture, with fewer pixels and fewer colours."""
    picture = Image.open(source).convert("RGB")
    picture.thumbnail((_WIDEST, _WIDEST), Image.Resampling.LANCZOS)
    target.parent.mkdir(parents=True, exist_ok=True)
    picture.quantize(_COLOURS, Image.Quantize.FASTOCTREE).save(target, optimize=True)
