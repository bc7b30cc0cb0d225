"""What the engine needs to be given of a model. `compiler.PackedEcology` provides it."""

from collections.abc import Iterable
from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol

import numpy as np

from ad_mesa.ecology import Community, Ecology, ResolvedModel
from ad_mesa.ecology.kernels import AnyKernel
from ad_mesa.engine.state.features import Features
from ad_mesa.engine.state.genomes import Genome
from ad_mesa.engine.state.schema import MetadataSchema
from ad_mesa.support.types import Booleans, Floats


class Arguments(NamedTuple):
    """Some individuals of one population, as its functions see them.

    Attributes:
        states: A row for each individual: its traits, and then any age and position.
        inputs: By key, each value that its rates may read. It is one number for all the
            individuals, or several numbers that go to the rows in turn.
    """

    states: Floats
    inputs: dict[str, Floats | float]


class KernelSource(NamedTuple):
    """What messages call a row of the table of kernels, and the kernel that it was made from."""

    title: str
    kernel: AnyKernel


class Packed(Protocol):
    """A model that has been lowered to the engine's tables.

    Attributes:
        ecology: The user's description, of which `resolved` is the resolved form.
        dimensions: Each population's number of traits.
        genomes: Each population's genome, if it has loci.
        keys: The name of each column of the environment, apart from the factors.
        obstacle: Why thinning can never simulate the model, or None.
        is_smooth: Whether every rate is known to have no jump and no corner.
        has_functions: Whether the model has any function of the user's.
        distrusted: The titles of functions whose machine code has been seen to differ from Python.
        own_bounds: Whether each individual has a bound of its own. See `thinning.epochs`.
        may_have_own_bounds: Whether it has none, but some rate could be given them.
    """

    ecology: Ecology | Community
    resolved: ResolvedModel
    features: Features
    schema: MetadataSchema
    dimensions: tuple[int, ...]
    genomes: list[Genome | None]
    keys: list[str]
    kernel_sources: list[KernelSource]
    obstacle: str | None
    is_smooth: bool
    has_functions: bool
    distrusted: frozenset[str]
    own_bounds: bool
    may_have_own_bounds: bool
    settings: np.ndarray
    populations: np.ndarray
    kernels: np.ndarray
    rates: np.ndarray
    effects: np.ndarray
    channels: np.ndarray
    shares: np.ndarray
    steps: np.ndarray
    environment: Floats
    numbers: Floats

    def mismatches(self, samples: list[Arguments], explore: bool = False) -> dict[str, str]:
        """By title, a sentence on each function whose machine code differs from plain Python.

        Args:
            samples: Where to compare them, for each population.
            explore: Whether to try other ages and inputs too, on both sides of each condition.
        """

    def distrusting(self, titles: Iterable[str]) -> "Packed":
        """The same model, in which these functions also run through Python."""

    def with_own_bounds(self, own_bounds: bool) -> "Packed":
        """The same model, with or without a bound of its own for each individual."""

    def rate_name(self, rate: int) -> str:
        """What messages call a rate, with the file and the line of its function if it has one."""

    def kernel_name(self, kernel: int) -> str:
        """Likewise, for a kernel."""

    def costliest_part(self) -> str:
        """Words on what most likely makes events costly, if thinning accepts enough of them."""

    def periodicity_warnings(self, samples: list[Arguments]) -> list[str]:
        """A sentence for each kernel or preference that is not periodic in a wrapped trait."""

    def may_be_positive(self, rate: int, low: Arguments, high: Arguments) -> Booleans:
        """For each individual, whether a rate's own function may exceed 0 within a bracket."""

    def guard(self) -> AbstractContextManager:
        """A context to hold while compiled code runs, in case that calls back into Python."""

    def slow_functions(self) -> list[str]:
        """A sentence for each function that runs through Python, or is integrated in time."""

    def bound_over(self, kernel: int, low: Floats, high: Floats) -> float:
        """A bound on a user's kernel for traits in a box. It is infinite unless α ≥ 0 is proved."""

    def traits_in_rates(self, species: int) -> Booleans:
        """Which of a species' traits any rate of birth, death or transition may depend on."""

    def is_traced(self, kernel: int) -> bool:
        """Whether this is a user's kernel that has been traced."""

    def range_between(self, kernel: int, *traits: tuple[Floats, Floats]) -> Floats:
        """The lowest and the highest that a traced kernel may be, as two arrays.

        Args:
            traits: The two ends of each of the competitor's traits, and then of the focal
                individual's. They are arrays that broadcast together.
        """

    def traits_in_sums(self, population: int) -> Booleans:
        """Which of a population's traits the kernel of any bracketed sum reads."""
