"""Run folders: stepping a model into one, its checkpoints, reading it, and going on from it."""

from ad_mesa.runs import files
from ad_mesa.runs.driver import Driver, Goal, ProgressCallback
from ad_mesa.runs.folder import versions
from ad_mesa.runs.running import resume, start
from ad_mesa.runs.saved import Run, load

__all__ = [
    "Driver",
    "Goal",
    "ProgressCallback",
    "Run",
    "files",
    "load",
    "resume",
    "start",
    "versions",
]
