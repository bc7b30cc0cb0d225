"""Individual-based adaptive dynamics for Mesa: simulation and theory from one ecology."""

import importlib
import sys
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import ad_mesa.models as models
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

# Mesa, Numba, Matplotlib and SciPy are slow to import, so each name is imported on first use.
# A public name that is not listed here is defined in `ecology`.
_DEFINED_IN = {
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
# Up to release 0.2.0, these modules defined the public classes. They can still be imported from.
_FORMER_MODULES = ("agents", "errors", "model", "parameters", "scheduler")


def __getattr__(name: str) -> Any:
    value: object
    if name == "__version__":
        value = importlib.import_module("importlib.metadata").version("ad-mesa")
    elif name in (*_MODULES, *_FORMER_MODULES, "recording"):
        value = importlib.import_module(f"ad_mesa.{name}")
    elif name in __all__:
        module = _DEFINED_IN.get(name, "ecology")
        value = getattr(importlib.import_module(f"ad_mesa.{module}"), name)
    else:
        raise AttributeError(f"module 'ad_mesa' has no attribute {name!r}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, *_MODULES, "__version__"})


for _name in _FORMER_MODULES:
    sys.modules[f"ad_mesa.{_name}"] = ModuleType(f"ad_mesa.{_name}")
    vars(sys.modules[f"ad_mesa.{_name}"])["__getattr__"] = __getattr__
