"""A model's flat keyword parameters, as the command line and the explorer see them."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Parameter:
    """Describes a model's parameter: `sigma: Annotated[float, Parameter("Width", 0, 2)] = 1`.

    Attributes:
        label: Its name on a control.
        low, high: The range of its slider. Values outside it are allowed.
        meaning: One line on what it does.
        limit: The command line, sweeps and the explorer refuse a larger value.
    """

    label: str
    low: float
    high: float
    meaning: str = ""
    limit: float = math.inf
