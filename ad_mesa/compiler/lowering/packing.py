"""Translate an Ecology or a Community into the records and numbers that compiled code reads."""

import contextlib
from collections.abc import Iterable
from typing import Any

import numba
import numpy as np

from ad_mesa.compiler.codegen.generating import generated
from ad_mesa.compiler.intervals.bounds import KernelBounder
from ad_mesa.compiler.lowering.mating import genomes_of
from ad_mesa.compiler.lowering.populations import PopulationPacker
from ad_mesa.compiler.lowering.rate_graph import ENVIRONMENT, SPLIT, RateGraph, positions_in
from ad_mesa.compiler.lowering.space import axes_of
from ad_mesa.compiler.lowering.tables import Tables, records
from ad_mesa.compiler.lowering.uses import Role
from ad_mesa.ecology import TIME, resolve
from ad_mesa.engine import life_width
from ad_mesa.engine.state import layout as lay
from ad_mesa.support.catching import ignoring_warnings
from ad_mesa.support.errors import CompileError
from ad_mesa.support.interrupts import ctrl_c_deferred
from ad_mesa.support.types import Floats


class PackedEcology:
    """An ecology or a community, for populations with these numbers of traits. See `layout.Packed`.

    Args:
        distrusted: The functions whose machine code has been seen to differ from plain Python.
    """

    def __init__(
        self, ecology: Any, dimensions: tuple[int, ...], distrusted: frozenset[str] = frozenset()
    ):
        if numba.config.DISABLE_JIT:
            raise CompileError(
                "NUMBA_DISABLE_JIT is set, but the engine is written in vector instructions and "
                "runs only compiled. Unset it. To debug a rate function, call it as plain Python"
            )
        self.ecology = ecology
        self.resolved = resolve(ecology)
        self.dimensions = dimensions
        self.distrusted = distrusted
        self._bounders: dict[int, KernelBounder] = {}
        self.genomes = genomes_of(self.resolved, dimensions)
        tables = Tables(self.resolved, dimensions, self.genomes, distrusted)
        packers = [PopulationPacker(tables, home) for home in range(len(dimensions))]
        self.populations = records([each.row for each in packers], lay.POPULATION)
        self.parts = records(tables.parts, lay.PART)
        self.kernels = records(tables.kernels, lay.PART)
        self.rates = records(tables.rates, lay.RATE)
        self.channels = records(tables.channels, lay.CHANNEL)
        self.shares = records(tables.shares, lay.SHARE)
        self._mark_watched()
        self.rules = records([self._rules(tables, packers)], lay.RULES)
        self.steps = tables.programs.table()
        self.numbers = tables.numbers()
        self.world = _first_world(tables)
        self.keys = tables.keys
        self.kernel_titles = [row["title"] for row in tables.kernels]
        self.kernel_objects = [row["object"] for row in tables.kernels]
        if len(self.kernels) > 2**lay.KERNEL_BITS:
            tables.obstacles.append(f"there are over {2**lay.KERNEL_BITS:,} pairs of populations")
        self.obstacle = next(iter(tables.obstacles), None)
        self._kernel_functions: list[Any] = [row.get("compiled") for row in tables.kernels]
        self._rate_functions = [row["compiled"] for row in tables.rates]
        self._uses = tables.uses
        self.has_functions = bool(tables.uses)
        rates = [use.compiled for use in tables.uses.values() if use.role != Role.MUTATION]
        self.is_smooth = all(each.is_smooth for each in rates)
        self._cautions = tables.integrated + tables.cautions

    def __reduce__(self) -> tuple:
        # The records hold addresses of machine code, which mean nothing in another process.
        return PackedEcology, (self.ecology, self.dimensions, self.distrusted)

    def _mark_watched(self) -> None:
        derived = self.kernels[self.kernels["derived"] != 0]
        self.populations["listed"][self.kernels["over"][self.kernels["local"] != 0]] = True
        weighted = self.channels[self.channels["field"] >= lay.TRAITS]
        for homes in (derived["home"], derived["over"], weighted["home"]):
            self.populations["watched"][homes] = True

    def _rules(self, tables: Tables, packers: list[PopulationPacker]) -> dict[str, Any]:
        resources = len(self.resolved.resources)
        users = self.kernels["kind"] == lay.USER
        body = self.resolved.body
        axes = axes_of(self.resolved) if body.space else np.zeros((0, lay.AXIS))
        is_listed = self.populations["listed"].any()
        has_sex = self.resolved.has_sex
        return {
            "metadata": life_width(max(self.dimensions), self.genomes) if has_sex else lay.LIFE,
            "ageing": body.has_age,
            "drifting": self.resolved.has_age_dependent_kernels,
            "axes": body.axes,
            "space": tables.keep(axes),
            "cells": axes[:, lay.CELLS].prod() * is_listed,
            "width": self.populations["fields"].max(),
            "d": max(self.dimensions),
            "monomials": tables.keep(np.zeros(self.kernels["terms"].max(initial=0))),
            "cache_rows": max(each.cache_rows for each in packers),
            "place_rows": max(each.place_rows for each in packers) + 2 * is_listed,
            "general": has_sex or len(tables.keys) > 1 or not self.resolved.is_plain,
            "boxed": self.populations["watched"].any(),
            "audited": users.any(),
            "row_speed": 0 if is_listed or (users & (self.kernels["derived"] == 0)).any() else 3,
            "columns": tables.columns,
            **{
                name: len(getattr(self, name))
                for name in ("populations", "channels", "kernels", "rates")
            },
            "timed": any(column <= resources for column in tables.read),
            "enclosed": not tables.integrated,
            "resources": resources,
            "values": len(tables.keys),
            **(_flow(tables) if resources else {}),
        }

    def mismatches(self, samples: list[lay.Arguments], explore: bool = False) -> dict[str, str]:
        with np.errstate(all="ignore"), ignoring_warnings():
            found = {
                k: use.mismatch(self.resolved, samples, explore) for k, use in self._uses.items()
            }
        return {title: self._uses[title].in_words(each) for title, each in found.items() if each}

    def distrusting(self, titles: Iterable[str]) -> "PackedEcology":
        return PackedEcology(self.ecology, self.dimensions, self.distrusted.union(titles))

    def seam_warnings(self, samples: list[lay.Arguments]) -> list[str]:
        with np.errstate(all="ignore"), ignoring_warnings():
            seams = {
                title: use.broken_seam(self.resolved, samples) for title, use in self._uses.items()
            }
        return [
            f"The function {self._uses[title].compiled.user!r} for {title} does not repeat round "
            f"{circle}. It is given the other individual's value shifted by whole periods to lie "
            "nearest the focal one's, and so perhaps outside the bounds. To read the value itself, "
            "bring it back with the operator %."
            for title, circle in seams.items()
            if circle
        ]

    def may_be_positive(self, rate: int, low: lay.Arguments, high: lay.Arguments) -> np.ndarray:
        uses = (use for use in self._uses.values() if use.compiled is self._rate_functions[rate])
        use = next(uses, None)  # a rate that is no function of the user's never changes
        return use.may_be_positive(low, high) if use else np.zeros(len(low.bodies), bool)

    def guard(self) -> contextlib.AbstractContextManager:
        # An exception cannot pass through machine code, so a KeyboardInterrupt would be lost.
        calls_python = any(use.compiled.through_python for use in self._uses.values())
        return ctrl_c_deferred() if calls_python else contextlib.nullcontext()

    def slow_functions(self) -> list[str]:
        through_python = [
            f"The function {compiled.user!r} for {title} cannot be compiled, because "
            f"{compiled.obstacle}. It runs through Python, which is right but slow."
            for title, (compiled, *_) in self._uses.items()
            if compiled.through_python
        ]
        return through_python + self._cautions

    def traits_in_rates(self, species: int) -> np.ndarray:
        """Which of a species' traits any rate of birth, death or transition may depend on."""
        homes = self.resolved.species[species]
        d = self.dimensions[homes[0]]
        shapes = self.parts.reshape(-1, lay.PARTS)[list(homes), : lay.MUTATION]["kind"]
        kernels = self.kernels["kind"][np.isin(self.kernels["home"], homes)]
        is_read = np.full(d, not {*shapes.flat, *kernels} <= {lay.CONSTANT, lay.USER})
        for compiled, role, owners, _ in self._uses.values():
            firsts = np.cumsum([0, *compiled.sizes])
            for first, owner in zip(firsts, owners, strict=False):
                if owner in homes and role != Role.PREFERENCE:
                    is_read |= np.isin(first + np.arange(d), positions_in(compiled.as_steps()))
        return is_read

    def is_traced(self, kernel: int) -> bool:
        compiled = self._kernel_functions[kernel]
        return compiled is not None and compiled.expression is not None

    def bound_over(self, kernel: int, low: Floats, high: Floats) -> float:
        return self._bounder(kernel)(low, high)

    def bounds_between(self, kernel: int, competitor: Any, focal: Any) -> Floats:
        return self._bounder(kernel).between(competitor, focal)

    def _bounder(self, kernel: int) -> KernelBounder:
        if kernel not in self._bounders:
            compiled = self._kernel_functions[kernel]
            self._bounders[kernel] = KernelBounder(compiled.expression, compiled.sizes)
        return self._bounders[kernel]


def _flow(tables: Tables) -> dict[str, int]:
    """One function for the derivatives of all the resources."""
    graph = RateGraph(0)
    derivatives = []
    entries = {}
    for key, (resource, keys) in tables.resolved.resources.items():
        compiled = tables.compiled(resource.rate, f"the resource {key!r}", keys=keys)
        if compiled.obstacle and TIME in keys:
            entries["untraced_forcing"] = 1
            tables.cautions.append(
                f"The equation of the resource {key!r} cannot be traced, because "
                f"{compiled.obstacle}. So its solver can step over a pulse that lasts less than "
                "1/8,000 of the time so far."
            )
        values = [graph.input(tables.keys.index(each), ENVIRONMENT) for each in keys]
        derivatives.append(
            graph.include(compiled.as_steps(), [graph.one, *(values or [graph.one])])
        )
    expression = graph.expression([*derivatives, graph.one])
    # It reads the world as its first argument, since it writes to the second.
    steps = (
        k._replace(value=k.value - SPLIT) if k.operation == "trait" else k for k in expression.steps
    )
    (code,), parameters = generated(expression._replace(steps=tuple(steps)), SPLIT)
    entries.update(flow=code.address, parameters=tables.keep(parameters))
    if SPLIT in positions_in(expression):
        entries["program"] = len(tables.programs)
        for place in tables.programs.add(expression, is_estimate=True)[:-1]:
            entries["program_end"] = 1 + tables.programs.copy(place)
    return entries


def _first_world(tables: Tables) -> Floats:
    world = np.zeros((lay.WORLD_ROWS, tables.columns))
    for column, (resource, _) in enumerate(tables.resolved.resources.values(), 1):
        world[[lay.VALUE, lay.LEVEL, lay.SETTLED, lay.PLANNED], column] = resource.initial
        world[lay.TOLERANCE, column] = resource.tolerance
    world[lay.LOW] = -np.inf
    world[[lay.HIGH, lay.MARGIN]] = np.inf
    world[lay.MARGIN, list(tables.read)] = 0.0
    return world
