"""The engine's tables while they are being filled, and the users' functions that they call."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ad_mesa.compiler.codegen.user_functions import CompiledFunction
from ad_mesa.compiler.intervals.programs import IntervalPrograms
from ad_mesa.compiler.lowering.space import axes_of, local_numbers
from ad_mesa.compiler.lowering.uses import Keys, Role, Use
from ad_mesa.ecology import TIME, ResolvedModel, limits
from ad_mesa.ecology.functions.user_function import UserFunction
from ad_mesa.engine import Genome
from ad_mesa.engine.state import schema
from ad_mesa.engine.state.arrays import aligned, padded
from ad_mesa.engine.state.packed import KernelSource
from ad_mesa.support.types import Floats

# The values of some of a record's fields. That of a `RowSpan` is a pair.
Row: TypeAlias = dict[str, Any]


@dataclass
class TableBuilder:
    """Gathers the rows of each table of `engine.state.tables`, and what messages need of them.

    Args:
        distrusted: The titles of functions whose machine code has been seen to differ from Python.
        own_bounds: Whether each individual is to have its own bound. See `thinning.epochs`.
    """

    resolved: ResolvedModel
    dimensions: tuple[int, ...]
    distrusted: frozenset[str]
    own_bounds: bool

    def __post_init__(self) -> None:
        self.genomes = [self._genome(index) for index in range(len(self.dimensions))]
        spatial = range(len(self.dimensions) if self.resolved.state_layout.space else 0)
        self.axes = [axes_of(self.resolved, index) for index in spatial]
        self.keys = [TIME, *self.resolved.resources, *self.resolved.sums]
        self.columns = len(self.keys)  # of the environment, so far
        self.read: set[int] = set()  # the columns that some rate reads
        self.uses: dict[str, Use] = {}
        self.programs = IntervalPrograms()
        self.kernels: list[Row] = []
        self.rates: list[Row] = []
        self.channels: list[Row] = []
        self.shares: list[Row] = []
        self.kernel_sources: list[KernelSource] = []
        self.kernel_functions: dict[int, CompiledFunction] = {}  # by row, for the user's kernels
        self.rate_uses: dict[int, Use | None] = {}  # by row; None if it has no user's function
        self.may_have_own_bounds = False
        self.obstacles: list[str] = []  # to thinning
        self.integrated: list[str] = []  # a sentence for each rate that changes and has no bound
        self.cautions: list[str] = []  # other sentences on what is slow
        self._pieces: list[Floats] = []
        self._size = 0
        self._locals: dict[tuple[float, bytes], int] = {}

    def _genome(self, population: int) -> Genome | None:
        """A population's genome, if its species has loci."""
        member, d = self.resolved.members[population], self.dimensions[population]
        loci = self.resolved.loci_of(member.species, d)
        bounds = tuple(map(tuple, limits(member.ecology, d).tolist()))
        return Genome(loci, schema.MATE + max(self.dimensions), bounds) if loci else None

    def keep(self, values: ArrayLike) -> int:
        """Append values to the engine's `numbers`. Returns where they start."""
        start = self._size
        piece = np.zeros(padded(np.size(values)))
        piece[: np.size(values)] = np.ravel(values)
        self._pieces.append(piece)
        self._size += len(piece)
        return start

    def local(self, population: int, over: int) -> int:
        """Where the numbers start by which a kernel decays with distance; or 0."""
        space = self.resolved.members[population].ecology.space
        if space is None or space.interaction is None:
            return 0
        key = space.interaction, self.axes[over].tobytes()
        if key not in self._locals:
            self._locals[key] = self.keep(local_numbers(space, self.axes[over]))
        return self._locals[key]

    def numbers(self) -> Floats:
        """All the values that have been kept, end to end."""
        numbers = aligned(self._size)
        numbers[:] = np.concatenate(self._pieces)
        return numbers

    def compiled(
        self,
        function: UserFunction,
        title: str,
        *populations: int,
        role: Role = Role.RATE,
        keys: Keys = (),
    ) -> CompiledFunction:
        """Compile a function of these populations' traits, and then of the values of these keys."""
        layout = self.resolved.state_layout
        is_of_pair = len(populations) == 2 and (layout.in_kernels or role == Role.PREFERENCE)
        takes_state = layout.extra > 0 and (is_of_pair or bool(function.takes_state))
        sizes = tuple(self.dimensions[k] + layout.extra * takes_state for k in populations)
        owners: tuple[int | None, ...] = populations
        is_rate = bool(function.reads) or not populations
        if is_rate:
            sizes = (*(sizes or (1,)), max(len(function.reads), 1))
            owners = (*(owners or (None,)), None)
            function = function.on_vectors()
        while title in self.uses:  # such as two transitions between the same populations
            title += " (another)"
        through_python = title in self.distrusted
        compiled = CompiledFunction(function, title, sizes, through_python, is_rate, takes_state)
        self.uses[title] = Use(compiled, role, owners, keys)
        return compiled

    def call_to(self, compiled: CompiledFunction) -> Row:
        """The fields of a record that calls this function."""
        return {"address": compiled.codes[0].address, "parameters": self.keep(compiled.parameters)}
