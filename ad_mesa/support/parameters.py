"""Descriptions of a model's parameters, for the command line, the explorer and `help()`."""

import inspect
import math
from dataclasses import dataclass

# The parameters of gallery models that have no `Parameter` annotation.
_COMMON_PARAMETERS = {
    "rng": "rng: The seed, or a NumPy generator.",
    "scenario": "scenario: Unused. Mesa 3.5's `SolaraViz` passes one to every model.",
    "kwargs": "**kwargs: Options such as `algorithm` and `max_population`. See `{owner}`.",
}


@dataclass(frozen=True)
class Parameter:
    """Describes one parameter of a model, within the `Annotated` type of that parameter.

    The explorer makes a slider from it, and `ad-mesa list` prints it.

    Args:
        label: The name to show on the parameter's control.
        low, high: The range of the slider. Values outside this range are allowed.
        meaning: One line that says what the parameter does.
        limit: The largest value that the command line, sweeps and the explorer accept.

    Examples:
        >>> from typing import Annotated
        >>> import ad_mesa as ad
        >>> described = ad.Parameter("Capacity", 20, 500, "Scales the population", limit=1e6)
        >>> class Logistic(ad.EvolutionModel):
        ...     def __init__(self, k: Annotated[int, described] = 100, **kwargs):
        ...         super().__init__(ad.Ecology(ad.GaussianKernel(1), k), [0.0] * k, **kwargs)
        >>> Logistic(k=30).scheduler.size
        30
    """

    label: str
    low: float
    high: float
    meaning: str = ""
    limit: float = math.inf


def parameter_in(annotation: object) -> Parameter | None:
    """Return the `Parameter` within an `Annotated` type, if there is one."""
    metadata = getattr(annotation, "__metadata__", ())
    return next((item for item in metadata if isinstance(item, Parameter)), None)


def document_parameters(cls: type) -> None:
    """Add an Args section, made from its annotations, to a gallery model's docstring."""
    arguments = inspect.signature(cls).parameters
    # A plain Mesa model takes the seed itself, and passes the other options to its schedulers.
    owner = "EventScheduler" if "rng" in arguments else "EvolutionModel"
    lines = ["Args:"]
    for name, argument in arguments.items():
        if described := parameter_in(argument.annotation):
            lines.append(f"{name}: {described.label}. {described.meaning}.")
        else:
            lines.append(_COMMON_PARAMETERS[name].format(owner=owner))
    section = "\n    ".join(lines)
    cls.__doc__ = inspect.cleandoc(cls.__doc__ or "").replace(
        "Examples:", f"{section}\n\nExamples:"
    )
