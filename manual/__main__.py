"""Run every gallery model and the tutorial, and rewrite their pages and pictures."""

from pathlib import Path

from manual import gallery, tutorial

if __name__ == "__main__":
    docs = Path(__file__).parent.parent / "docs"
    tutorial.rewrite(docs)
    gallery.rewrite(docs)
