"""A model as plain data. A function is the text of an expression, so that a recipe can be read."""

import ast
import functools
from dataclasses import dataclass, field

import numpy as np
from scipy import special, stats

BOUNDS = (-2.0, 2.0)  # of every trait that has any


def counted(value):
    """The whole part of a number, by a loop that cannot be traced."""
    count = 0
    while count + 1 <= value:
        count += 1
    return count


TOOLS = {
    "np": np,
    "special": special,
    "counted": counted,
    "SEASONS": [0.4, 1.8, 0.0, 1.2, 1.6],
    "LIFE_TABLE": np.array([0.3, 1.5, 1.8, 1.0, 0.6]),
    "CULLS": {1: 2.5, 3: 0.2},
    "DAYS": np.linspace(0, 2, 9) ** 2,
    "RAIN": 1 + 0.8 * np.cos(2.0 * np.arange(9)),
    "HARVESTS": 1 + 0.7 * np.sin(np.arange(12.0)).reshape(3, 4),
    "GAMMA": stats.gamma(2.5, scale=0.3),
    "LOGNORMAL": stats.lognorm(0.9),
}


@functools.cache
def function_of(text, *vectors):
    """A function of these vectors, and then of every other name in the text, in order of name."""
    names = {node.id for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Name)}
    parameters = [*vectors, *sorted(names - {*vectors, *TOOLS, "abs", "int", "max", "min"})]
    function = eval(f"lambda {', '.join(parameters)}: {text}", {**TOOLS, "__name__": __name__})
    return function, parameters[len(vectors) :]


@dataclass
class Kernel:
    """The text of a function of `other` and `x`, with any declared bound; or a built-in one."""

    text: str | None = None
    bound: float | None = None
    covariance: list | None = None  # of a Gaussian factor
    flow: list | None = None  # the matrix b of a canonical kernel


@dataclass
class Bell:
    """A built-in capacity."""

    height: float
    width: float
    power: int


@dataclass
class Sum:
    over: list
    weight: str | None = None
    kernel: Kernel | None = None


@dataclass
class Sex:
    loci: int | None
    preference: Kernel | None  # in which `other` is the father


@dataclass
class Population:
    """Rates and the capacity are numbers, `Bell`s or the text of a function of `x`."""

    size: int
    d: int
    birth: object = 0.0
    mortality: object = 0.0
    capacity: object = 1.0
    competition: Kernel | None = None
    birth_kernel: Kernel | None = None
    exponent: float = 1
    mutation: tuple | None = None  # "uniform" or "gaussian", its size, and its probability
    sex: Sex | None = None
    offspring: str | None = None
    max_age: float | None = None
    interaction: float | None = None
    dispersal: float = 0.0
    move_rate: float = 0.0


@dataclass
class Recipe:
    """A lone population whose name is None is an `Ecology` alone.

    Attributes:
        unit: A typical lifetime, in the model's unit of time.
        edge: That of every trait, or None if traits have no bounds.
        spread: Founders' traits are uniform within this distance of 0.3.
        space: The size and the edge of each axis.
    """

    seed: int
    unit: float
    edge: str | None
    spread: float
    options: dict
    has_ages: bool = False
    space: tuple | None = None
    populations: dict = field(default_factory=dict)
    sums: dict = field(default_factory=dict)
    resources: dict = field(default_factory=dict)  # the text of each one's derivative
    transitions: list = field(default_factory=list)  # source, target, rate

    @property
    def size(self):
        return sum(each.size for each in self.populations.values())
