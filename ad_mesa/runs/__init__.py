"""Run folders: write a run as it goes, read it back, and resume it."""

from ad_mesa.runs import files
from ad_mesa.runs.driver import Driver, Goal, OnProgress
from ad_mesa.runs.folder import versions
from ad_mesa.runs.running import resume, start
from ad_mesa.runs.saved import Run, load
