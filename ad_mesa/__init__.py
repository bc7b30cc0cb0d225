"""Individual-based adaptive dynamics for Mesa: simulation and theory from one ecology."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ad_mesa import analysis, theory, viz
    from ad_mesa.ecology import (
        CanonicalKernel,
        Community,
        Ecology,
        GaussianCapacity,
        GaussianKernel,
        GaussianMutation,
        Kernel,
        QuarticCapacity,
        Resource,
        Sexual,
        Space,
        Sum,
        Trait,
        Transition,
        UniformMutation,
    )
    from ad_mesa.recording.recorder import Recorder
    from ad_mesa.runs import load
    from ad_mesa.simulation.founders import FounderTable
    from ad_mesa.simulation.individual import Individual
    from ad_mesa.simulation.model import EvolutionModel
    from ad_mesa.simulation.scheduler import EventScheduler
    from ad_mesa.support.errors import (
        AlgorithmWarning,
        ClonalWarning,
        CompileError,
        SimulationError,
        SpeedWarning,
    )
    from ad_mesa.support.parameters import Parameter
    from ad_mesa.sweeps import sweep

    __version__: str

__all__ = [
    "AlgorithmWarning",
    "CanonicalKernel",
    "ClonalWarning",
    "Community",
    "CompileError",
    "Ecology",
    "EventScheduler",
    "EvolutionModel",
    "FounderTable",
    "GaussianCapacity",
    "GaussianKernel",
    "GaussianMutation",
    "Individual",
    "Kernel",
    "Parameter",
    "QuarticCapacity",
    "Recorder",
    "Resource",
    "Sexual",
    "SimulationError",
    "Space",
    "SpeedWarning",
    "Sum",
    "Trait",
    "Transition",
    "UniformMutation",
    "analysis",
    "load",
    "sweep",
    "theory",
    "viz",
]

# Mesa, Numba, Matplotlib and SciPy are slow to import, so each name is fetched on first use.
_HOMES = {
    **dict.fromkeys(
        ("AlgorithmWarning", "ClonalWarning", "CompileError", "SimulationError", "SpeedWarning"),
        "support.errors",
    ),
    "EventScheduler": "simulation.scheduler",
    "EvolutionModel": "simulation.model",
    "FounderTable": "simulation.founders",
    "Individual": "simulation.individual",
    "Parameter": "support.parameters",
    "Recorder": "recording.recorder",
    "load": "runs",
    "sweep": "sweeps",
}
_MODULES = ("analysis", "models", "theory", "viz")


def __getattr__(name: str) -> Any:
    value: Any
    if name == "__version__":
        value = importlib.import_module("importlib.metadata").version("ad-mesa")
    elif name in _MODULES:
        value = importlib.import_module(f"ad_mesa.{name}")
    elif name in __all__:
        value = getattr(importlib.import_module(f"ad_mesa.{_HOMES.get(name, 'ecology')}"), name)
    else:
        raise AttributeError(f"module 'ad_mesa' has no attribute {name!r}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, *_MODULES, "__version__"})
