"""Individual-based adaptive dynamics for Mesa: simulation and theory from one ecology."""

import importlib
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from ad_mesa.agents import Individual
from ad_mesa.ecology import (
    CanonicalKernel,
    Ecology,
    GaussianCapacity,
    GaussianKernel,
    GaussianMutation,
    Kernel,
    QuarticCapacity,
    UniformMutation,
)
from ad_mesa.errors import AlgorithmWarning, CompileError, SimulationError
from ad_mesa.model import EvolutionModel
from ad_mesa.parameters import Parameter
from ad_mesa.recording import Recorder
from ad_mesa.scheduler import EventScheduler

if TYPE_CHECKING:
    from ad_mesa import analysis, theory, viz
    from ad_mesa.runs import load
    from ad_mesa.sweeps import sweep

__version__ = version("ad-mesa")

__all__ = [
    "AlgorithmWarning",
    "CanonicalKernel",
    "CompileError",
    "Ecology",
    "EventScheduler",
    "EvolutionModel",
    "GaussianCapacity",
    "GaussianKernel",
    "GaussianMutation",
    "Individual",
    "Kernel",
    "Parameter",
    "QuarticCapacity",
    "Recorder",
    "SimulationError",
    "UniformMutation",
    "analysis",
    "load",
    "sweep",
    "theory",
    "viz",
]

_LAZY_FUNCTIONS = {"load": "ad_mesa.runs", "sweep": "ad_mesa.sweeps"}


def __getattr__(name: str) -> Any:
    # Matplotlib and SciPy's solvers are slow to import, and a simulation needs neither.
    if name in _LAZY_FUNCTIONS:
        return getattr(importlib.import_module(_LAZY_FUNCTIONS[name]), name)
    if name in ("analysis", "models", "theory", "viz"):
        return importlib.import_module(f"ad_mesa.{name}")
    raise AttributeError(f"module 'ad_mesa' has no attribute {name!r}")
