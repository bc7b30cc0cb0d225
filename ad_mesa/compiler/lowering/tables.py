"""The engine's tables while they are being filled, and the users' functions that they call."""

from typing import Any

import numpy as np

from ad_mesa.compiler.codegen.user_functions import Compiled
from ad_mesa.compiler.intervals.programs import Programs
from ad_mesa.compiler.lowering.space import axes_of, local_numbers
from ad_mesa.compiler.lowering.uses import Role, Use
from ad_mesa.ecology import TIME, ResolvedModel
from ad_mesa.ecology.functions.user_function import UserFunction
from ad_mesa.engine.state import layout as lay
from ad_mesa.support.types import Floats


class Tables:
    """Rows are dictionaries until `records` turns them into an array.

    Args:
        distrusted: The titles of functions whose machine code has been seen to differ from Python.
    """

    def __init__(
        self,
        resolved: ResolvedModel,
        dimensions: tuple[int, ...],
        genomes: list[Any],
        distrusted: frozenset[str],
    ):
        self.resolved = resolved
        self.dimensions = dimensions
        self.genomes = genomes
        self.keys = [TIME, *resolved.resources, *resolved.sums]
        self.columns = len(self.keys)  # of the world, so far
        self.read: set[int] = set()  # those that some rate reads
        self.uses: dict[str, Use] = {}
        self.programs = Programs()
        self.parts: list[dict] = []
        self.kernels: list[dict] = []
        self.rates: list[dict] = []
        self.channels: list[dict] = []
        self.shares: list[dict] = []
        self.obstacles: list[str] = []  # to thinning
        self.integrated: list[str] = []  # a sentence for each rate that changes and has no bound
        self.cautions: list[str] = []  # other sentences on what is slow
        self._distrusted = distrusted
        self._pieces: list[Floats] = []
        self._size = 0
        self._locals: dict[float, int] = {}

    def keep(self, values: Any) -> int:
        """Add to the numbers. Returns where these start."""
        start = self._size
        piece = np.zeros(lay.padded(np.size(values)))
        piece[: np.size(values)] = np.ravel(values)
        self._pieces.append(piece)
        self._size += len(piece)
        return start

    def local(self, home: int) -> int:
        """Where the numbers start by which a population's kernels fade with distance; or 0."""
        space = self.resolved.members[home].ecology.space
        if space is None or space.interaction is None:
            return 0
        if space.interaction not in self._locals:
            self._locals[space.interaction] = self.keep(
                local_numbers(space, axes_of(self.resolved))
            )
        return self._locals[space.interaction]

    def numbers(self) -> Floats:
        """All that has been kept."""
        numbers = lay.aligned(self._size)
        numbers[:] = np.concatenate(self._pieces)
        return numbers

    def compiled(
        self,
        function: UserFunction,
        title: str,
        *populations: int,
        role: Role = Role.RATE,
        keys: tuple[str, ...] = (),
    ) -> Compiled:
        """A function of these populations' traits, and then of the values of these keys."""
        body = self.resolved.body
        is_of_pair = len(populations) == 2 and (body.in_kernels or role == Role.PREFERENCE)
        takes_body = body.extra > 0 and (is_of_pair or bool(function.takes_body))
        sizes = tuple(self.dimensions[k] + body.extra * takes_body for k in populations)
        owners: tuple[int | None, ...] = populations
        is_rate = bool(function.reads) or not populations
        if is_rate:
            sizes = (*(sizes or (1,)), max(len(function.reads), 1))
            owners = (*(owners or (None,)), None)
            function = function.on_vectors()
        while title in self.uses:  # such as two transitions between the same populations
            title += " (another)"
        through_python = title in self._distrusted
        compiled = Compiled(function, title, sizes, through_python, is_rate, takes_body)
        self.uses[title] = Use(compiled, role, owners, keys)
        return compiled

    def addresses(self, compiled: Compiled) -> dict[str, int]:
        """The entries of a part that calls this function."""
        return {
            "address": compiled.codes[0].address,
            "row_address": compiled.codes[-1].address,
            "parameters": self.keep(compiled.parameters),
        }


def records(rows: list[dict], kind: np.dtype) -> np.ndarray:
    """An array of records, with 0 for whatever a row leaves out."""
    names = kind.names or ()
    return np.array([tuple(row.get(name, 0) for name in names) for row in rows], kind)
