"""Translate an Ecology into the records and numbers that compiled code reads."""

import contextlib
from typing import Any

import numba
import numpy as np

from ad_mesa.checks import Floats
from ad_mesa.compiler.bounds import KernelBounder
from ad_mesa.compiler.userfunctions import Compiled
from ad_mesa.ecology import (
    CanonicalKernel,
    Ecology,
    GaussianCapacity,
    Kernel,
    QuarticCapacity,
    UniformMutation,
    limits,
)
from ad_mesa.ecology.functions import UserFunction
from ad_mesa.engine import layout as lay
from ad_mesa.errors import CompileError
from ad_mesa.interrupts import ctrl_c_deferred


class PackedEcology:
    """An ecology for `d` traits, as `rules`, `parts` and `numbers`. See `layout.Packed`.

    Args:
        distrusted: The parts whose machine code has been seen to differ from plain Python.
    """

    def __init__(self, ecology: Ecology, d: int, distrusted: frozenset[str] = frozenset()):
        if numba.config.DISABLE_JIT:
            raise CompileError(
                "NUMBA_DISABLE_JIT is set, but the engine is written in vector instructions and "
                "runs only compiled. Unset it. To debug a rate function, call it as plain Python"
            )
        self.ecology = ecology
        self.d = d
        self.rules = np.zeros(1, lay.RULES)
        self.parts = np.zeros(lay.MUTATION + 1, lay.PART)
        self._pieces: list[tuple[int, Floats]] = []
        self._distrusted = distrusted
        self._users: dict[str, Compiled] = {}
        self._bounders: dict[int, KernelBounder] = {}
        self._size = 0
        self._fields = lay.TRAITS + d
        for index, name in enumerate(lay.PART_NAMES):
            kernel = index in (lay.COMPETITION, lay.BIRTH_KERNEL)
            pack = self._kernel if kernel else self._trait_function
            pack(self.parts[index], getattr(ecology, name), name)
        self._mutation(self.parts[lay.MUTATION], ecology.mutation)
        kinds = self.parts["kind"]
        weights = [lay.BIRTH, lay.MORTALITY, lay.CAPACITY, lay.CAPACITY]
        present = kinds[: lay.CHANNELS] != lay.ABSENT
        self.parts["varies"][: lay.CHANNELS] = present & (kinds[weights] != lay.CONSTANT)
        rules = self.rules[0]
        rules["d"] = d
        rules["fields"] = self._fields
        rules["boxed"] = self.parts["derived"].any()
        rules["exponent"] = ecology.exponent
        rules["competitors"] = min(ecology.exponent, 2**31)
        rules["bounds"] = self._keep(limits(ecology, d))
        rules["monomials"] = self._keep(np.zeros(self.parts["terms"].max()))
        self.numbers = lay.aligned(self._size)
        for start, piece in self._pieces:
            self.numbers[start : start + piece.size] = piece
        del self._pieces

    def __reduce__(self) -> tuple:
        # The records hold addresses of machine code, which mean nothing in another process.
        return PackedEcology, (self.ecology, self.d, self._distrusted)

    def verify(self, traits: Floats) -> None:
        partners = np.roll(traits, 1, axis=0)
        with self.guard():
            wrong = {
                name
                for name, user in self._users.items()
                if not user.agrees(traits, partners) and not user.through_python
            }
        if wrong:
            vars(self).update(vars(PackedEcology(self.ecology, self.d, self._distrusted | wrong)))

    def guard(self) -> contextlib.AbstractContextManager:
        # An exception cannot pass through machine code, so a KeyboardInterrupt would be lost.
        calls_python = any(user.through_python for user in self._users.values())
        return ctrl_c_deferred() if calls_python else contextlib.nullcontext()

    def slow_functions(self) -> list[str]:
        return [
            f"The {name} function {user.user!r} cannot be compiled, because {user.obstacle}. It "
            "runs through Python, which is right but slow."
            for name, user in self._users.items()
            if user.through_python
        ]

    def why_unbounded(self, kernel: int) -> str | None:
        part = self.parts[kernel]
        if part["kind"] != lay.USER or not part["derived"]:
            return None
        obstacle = self._users[lay.PART_NAMES[kernel]].obstacle
        return None if obstacle is None else str(obstacle)

    def bound_over(self, kernel: int, low: Floats, high: Floats) -> float:
        if kernel not in self._bounders:
            expression = self._users[lay.PART_NAMES[kernel]].expression
            assert expression is not None
            self._bounders[kernel] = KernelBounder(expression, self.d)
        return self._bounders[kernel](low, high)

    def _keep(self, values: Any) -> int:
        start = self._size
        piece = np.ravel(values)
        self._pieces.append((start, piece))
        self._size += lay.padded(piece.size)
        return start

    def _new_fields(self) -> int:
        self._fields += self.d
        return self._fields - self.d

    def _matrix(self, part: Any, matrix: Any) -> None:
        part["dense"] = np.ndim(matrix) == 2
        part["matrix"] = self._keep(matrix if part["dense"] else matrix * np.ones(self.d))

    def _user(self, part: Any, function: UserFunction, name: str) -> None:
        user = self._users[name] = Compiled(function, name, self.d, name in self._distrusted)
        part["address"] = user.codes[0].address
        part["parameters"] = self._keep(user.parameters)
        part["row_address"] = user.codes[-1].address

    def _trait_function(self, part: Any, function: Any, name: str) -> None:
        if isinstance(function, float):
            part["kind"] = lay.CONSTANT
            part["value"] = function
        elif isinstance(function, GaussianCapacity | QuarticCapacity):
            part["value"] = function.k0
            part["centre"] = self._keep(function.optimum * np.ones(self.d))
            if isinstance(function, QuarticCapacity):
                part["kind"] = lay.QUARTIC
                self._matrix(part, 1 / function.scale)
            else:
                part["kind"] = lay.GAUSSIAN
                self._matrix(part, function.whitening)
        else:
            part["kind"] = lay.USER
            self._user(part, function, name)

    def _kernel(self, part: Any, kernel: Any, name: str) -> None:
        if kernel is None:
            return
        part["value"] = kernel.bound or 0.0
        part["derived"] = kernel.bound is None
        if isinstance(kernel, Kernel):
            part["kind"] = lay.USER
            self._user(part, kernel.function, name)
            return
        part["kind"] = lay.GAUSSIAN
        if kernel.sigma is not None or kernel.covariance is not None:
            part["bell"] = self._new_fields()
            self._matrix(part, kernel.whitening / np.sqrt(np.log(4)))  # α = 2^−|z − z'|²
        if isinstance(kernel, CanonicalKernel):
            part["kind"] = lay.CANONICAL
            part["flow"] = self._new_fields()
            if kernel.field is None:
                self._polynomial(part, kernel.a, kernel.b)
            else:
                self._user(part, kernel.field, f"{name} field")

    def _polynomial(self, part: Any, a: Floats | None, b: Floats | None) -> None:
        """One row for each F_i, over the monomials x_j and then x_j·x_k with k ≤ j."""
        rows = np.zeros((self.d, self.d)) if b is None else b
        if a is not None:
            j, k = np.tril_indices(self.d)
            rows = np.hstack([rows, a[:, j, k] + np.where(j == k, 0.0, a[:, k, j])])
        part["terms"] = lay.padded(rows.shape[1])
        part["parameters"] = self._keep(np.pad(rows, [(0, 0), (0, part["terms"] - rows.shape[1])]))

    def _mutation(self, part: Any, mutation: Any) -> None:
        uniform = isinstance(mutation, UniformMutation)
        part["kind"] = lay.UNIFORM if uniform else lay.GAUSSIAN
        part["value"] = mutation.probability
        self._matrix(part, mutation.width if uniform else mutation.root)
