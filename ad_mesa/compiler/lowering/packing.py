"""Lower an `Ecology` or a `Community` to the records and numbers that compiled code reads."""

import contextlib
import functools
import pickle
from collections.abc import Iterable
from itertools import zip_longest

import numba
import numpy as np

from ad_mesa.compiler.codegen.generating import generated
from ad_mesa.compiler.intervals.bounds import KernelBounder
from ad_mesa.compiler.lowering.populations import PopulationLowering
from ad_mesa.compiler.lowering.rate_graph import ENVIRONMENT, SPLIT, RateGraph
from ad_mesa.compiler.lowering.rates import RateLowering
from ad_mesa.compiler.lowering.tables import Row, TableBuilder
from ad_mesa.compiler.lowering.uses import Role
from ad_mesa.compiler.tracing.tracer import TRACEABLE
from ad_mesa.ecology import TIME, Community, Ecology, resolve
from ad_mesa.engine.state import arrays, schema, tables
from ad_mesa.engine.state.features import Features, variant_with
from ad_mesa.engine.state.packed import Arguments
from ad_mesa.support.catching import ignoring_warnings
from ad_mesa.support.errors import CompileError
from ad_mesa.support.interrupts import ctrl_c_deferred
from ad_mesa.support.types import Booleans, Floats

_MOST_KEPT = 8


class PackedEcology:
    """A model as the engine reads it. `engine.state.packed.Packed` describes its interface.

    Args:
        dimensions: Each population's number of traits.
        distrusted: The functions whose machine code has been seen to differ from plain Python.
        own_bounds: Whether each individual is to have its own bound. See `thinning.epochs`.
    """

    def __init__(
        self,
        ecology: Ecology | Community,
        dimensions: tuple[int, ...],
        distrusted: frozenset[str] = frozenset(),
        own_bounds: bool = False,
    ):
        if numba.config.DISABLE_JIT:
            raise CompileError(
                "NUMBA_DISABLE_JIT is set, but the engine is written in vector instructions and "
                "runs only compiled. Unset it. To debug a rate function, call it as plain Python"
            )
        self.ecology = ecology
        self.resolved = resolved = resolve(ecology)
        self.dimensions = dimensions
        self.distrusted = distrusted
        self.own_bounds = own_bounds
        self._builder = builder = TableBuilder(resolved, dimensions, distrusted, own_bounds)
        self.genomes = builder.genomes
        self.schema = schema.MetadataSchema(max(dimensions), self.genomes * resolved.has_sex)
        rows = []
        cache_rows = place_rows = 0
        for index in range(len(dimensions)):
            population = PopulationLowering(builder, index)
            place_rows = max(place_rows, RateLowering(population).place_rows)
            cache_rows = max(cache_rows, population.cache_rows)
            rows.append(population.row)
        self.populations = tables.PopulationRecord.table(rows)
        self.kernels = tables.KernelRecord.table(builder.kernels)
        self.rates = tables.RateRecord.table(builder.rates)
        ranks = zip_longest(*(rate.effects for rate in resolved.rates))
        effects = [effect._asdict() if effect else {} for rank in ranks for effect in rank]
        self.effects = tables.EffectRecord.table(effects)
        self.channels = tables.ChannelRecord.table(builder.channels)
        self.shares = tables.ShareRecord.table(builder.shares)
        self.keys = builder.keys
        self._mark_populations()
        self.features = self._variant()
        settings = {**self._settings(builder), "cache_rows": cache_rows, "place_rows": place_rows}
        self.settings = tables.Settings.table([settings])
        self.steps = builder.programs.table()
        self.numbers = builder.numbers()
        self.environment = _first_environment(builder)
        self.kernel_sources = builder.kernel_sources
        if len(self.kernels) > (most := 2**tables.KERNEL_BITS):
            builder.obstacles.append(f"there are over {most:,} pairs of populations")
        self.obstacle = next(iter(builder.obstacles), None)
        self.may_have_own_bounds = builder.may_have_own_bounds and not own_bounds
        self.has_functions = bool(builder.uses)
        rates = [use.compiled for use in builder.uses.values() if use.role != Role.MUTATION]
        self.is_smooth = all(each.is_smooth for each in rates)
        self._uses = builder.uses
        self._calls_python = any(use.compiled.through_python for use in builder.uses.values())
        self._agreed: set[tuple[bool, bytes]] = set()
        self._bounders: dict[int, KernelBounder] = {}

    @staticmethod
    def of(ecology: Ecology | Community, dimensions: tuple[int, ...]) -> "PackedEcology":
        """The same as a new one. An ecology cannot change, so the last few are kept and copied."""
        kept = _kept(ecology, dimensions)
        if kept._calls_python:  # noqa: SLF001 - its callbacks are not to be shared between threads
            return PackedEcology(ecology, dimensions)
        packed = object.__new__(PackedEcology)
        vars(packed).update(vars(kept), settings=tables.copy_of(kept.settings), _bounders={})
        return packed

    def __reduce__(self) -> tuple:
        # The records hold addresses of machine code, which mean nothing in another process.
        return PackedEcology, (self.ecology, self.dimensions, self.distrusted, self.own_bounds)

    def _mark_populations(self) -> None:
        """Mark those that are in the grid, and those on whose fields some bound depends."""
        self.populations["listed"][self.kernels["over"][self.kernels["local"] != 0]] = True
        derived = self.kernels[(self.kernels["derived"] | self.kernels["is_bracketed"]) != 0]
        weighted = self.channels[tables.has_derived_weight(self.channels)]
        for indices in (derived["population"], derived["over"], weighted["population"]):
            self.populations["watched"][indices] = True

    def _variant(self) -> Features:
        resolved = self.resolved
        return variant_with(
            several_traits=max(self.dimensions) > 1,
            community=len(self.keys) > 1 or not resolved.is_plain,
            age=resolved.state_layout.has_age,
            space=resolved.state_layout.space,
            sex=resolved.has_sex,
        )

    def _settings(self, builder: TableBuilder) -> Row:
        resources = len(self.resolved.resources)
        is_user = self.kernels["kind"] == tables.USER
        layout = self.resolved.state_layout
        listed = np.flatnonzero(self.populations["listed"])
        is_listed = len(listed) > 0
        has_slow_rows = is_listed or (is_user & (self.kernels["derived"] == 0)).any()
        epoch = builder.columns if self.channels["own_bound"]["stop"].any() else 0
        builder.columns += 2 * len(builder.keys) * bool(epoch)
        counted = ("populations", "channels", "kernels", "rates")
        return {
            **{name: len(getattr(self, name)) for name in counted},
            "d": max(self.dimensions),
            "width": self.populations["fields"].max(),
            "metadata_width": self.schema.width,
            "newborn": builder.keep(self.schema.newborn),
            "row_speed": 0 if has_slow_rows else 3,
            "boxed": self.populations["watched"].any(),
            "audited": is_user.any(),
            "timed": any(column <= resources for column in builder.read),
            "enclosed": not builder.integrated,
            "resources": resources,
            "values": len(builder.keys),
            "columns": builder.columns,
            **(_equations(builder) if resources else {}),
            "has_ages": layout.has_age,
            "kernels_read_age": self.resolved.has_age_dependent_kernels,
            "axes": layout.axes,
            "space": self.populations[0]["axes"],
            "cells": max((builder.axes[k][:, tables.CELLS].prod() for k in listed), default=0),
            "epoch": epoch,
        }

    def mismatches(self, samples: list[Arguments], explore: bool = False) -> dict[str, str]:
        uses = self._uses
        # Replicates begin alike, so where their machine code has been right it is not tried again.
        key = explore, pickle.dumps(samples)
        if key in self._agreed:
            return {}
        with np.errstate(all="ignore"), ignoring_warnings():
            found = {k: use.mismatch(self.resolved, samples, explore) for k, use in uses.items()}
        if not any(found.values()) and len(self._agreed) < _MOST_KEPT:
            self._agreed.add(key)
        return {title: uses[title].in_words(each) for title, each in found.items() if each}

    def distrusting(self, titles: Iterable[str]) -> "PackedEcology":
        distrusted = self.distrusted.union(titles)
        return PackedEcology(self.ecology, self.dimensions, distrusted, self.own_bounds)

    def with_own_bounds(self, own_bounds: bool) -> "PackedEcology":
        return PackedEcology(self.ecology, self.dimensions, self.distrusted, own_bounds)

    def rate_name(self, rate: int) -> str:
        use = self._builder.rate_uses.get(rate)
        return use.compiled.name if use else self.resolved.rates[rate].title

    def kernel_name(self, kernel: int) -> str:
        compiled = self._builder.kernel_functions.get(kernel)
        place = f" ({compiled.place})" if compiled else ""
        return f"the {self.kernel_sources[kernel].title} kernel{place}"

    def costliest_part(self) -> str:
        uses = list(self._uses.values())
        for use in uses:
            if use.compiled.through_python:
                return f"{use.compiled.name} runs through Python. {TRACEABLE}"
        for use in uses:
            if use.role == Role.PREFERENCE:
                return (
                    f"mothers reject most fathers by {use.compiled.name}. A wider preference, or "
                    "one that is never far below its greatest value, is faster"
                )
        for use in uses:
            if use.populations == (None, None):
                return (
                    f"{use.compiled.name} takes many steps of its solver between events. Give it a "
                    "greater tolerance; or, if it settles quickly, put its equilibrium in the rates"
                )
        if not uses:
            return "each individual has many traits or meets many kernels. Use fewer of either"
        longest = max((use.compiled for use in uses), key=lambda each: each.length)
        return (
            f"{longest.name} takes long to work out. Compute whatever does not change outside the "
            "function, or tabulate it and use numpy.interp"
        )

    def periodicity_warnings(self, samples: list[Arguments]) -> list[str]:
        uses = self._uses
        with np.errstate(all="ignore"), ignoring_warnings():
            found = {k: use.not_periodic_in(self.resolved, samples) for k, use in uses.items()}
        return [
            f"The function {uses[title].compiled.user!r} for {title} does not repeat round "
            f"{circle}. It is given the other individual's value shifted by whole periods to lie "
            "nearest the focal one's, and so perhaps outside the bounds. To read the value itself, "
            "bring it back with the operator %."
            for title, circle in found.items()
            if circle
        ]

    def may_be_positive(self, rate: int, low: Arguments, high: Arguments) -> Booleans:
        use = self._builder.rate_uses[rate]  # a rate that is no user's function never changes
        return use.may_be_positive(low, high) if use else np.zeros(len(low.states), bool)

    def guard(self) -> contextlib.AbstractContextManager:
        # An exception cannot pass through machine code, so a KeyboardInterrupt would be lost.
        return ctrl_c_deferred() if self._calls_python else contextlib.nullcontext()

    def slow_functions(self) -> list[str]:
        through_python = [
            f"The function {compiled.user!r} for {title} cannot be compiled, because "
            f"{compiled.obstacle}. It runs through Python, which is right but slow. {TRACEABLE}."
            for title, (compiled, *_) in self._uses.items()
            if compiled.through_python
        ]
        return through_python + self._builder.integrated + self._builder.cautions

    def traits_in_rates(self, species: int) -> Booleans:
        indices = self.resolved.species[species]
        d = self.dimensions[indices[0]]
        own = self.populations[list(indices)]
        kinds = set(self.kernels["kind"][np.isin(self.kernels["population"], indices)])
        kinds.update(*(own[name]["kind"] for name in ("birth", "mortality", "carrying_capacity")))
        is_read = np.full(d, not kinds <= {tables.CONSTANT, tables.USER})
        for compiled, role, owners, _ in self._uses.values():
            firsts = np.cumsum([0, *compiled.sizes])
            for first, owner in zip(firsts, owners, strict=False):
                if owner in indices and role != Role.PREFERENCE:
                    is_read |= np.isin(first + np.arange(d), compiled.as_steps().positions)
        return is_read

    def is_traced(self, kernel: int) -> bool:
        compiled = self._builder.kernel_functions.get(kernel)
        return compiled is not None and compiled.expression is not None

    def bound_over(self, kernel: int, low: Floats, high: Floats) -> float:
        return self._bounder(kernel)(low, high)

    def range_between(self, kernel: int, *traits: tuple[Floats, Floats]) -> Floats:
        return self._bounder(kernel).between(*traits)

    def traits_in_sums(self, population: int) -> Booleans:
        is_read = np.zeros(self.dimensions[population], bool)
        for index in np.flatnonzero(self.kernels["is_bracketed"]).tolist():
            compiled = self._builder.kernel_functions[index]
            owners = self.kernels[["over", "population"]][index].tolist()
            for first, owner in zip((0, compiled.sizes[0]), owners, strict=True):
                if owner == population:
                    is_read |= np.isin(
                        first + np.arange(len(is_read)), compiled.as_steps().positions
                    )
        return is_read

    def _bounder(self, kernel: int) -> KernelBounder:
        if kernel not in self._bounders:
            compiled = self._builder.kernel_functions[kernel]
            assert compiled.expression is not None
            self._bounders[kernel] = KernelBounder(compiled.expression, compiled.sizes)
        return self._bounders[kernel]


_kept = functools.lru_cache(_MOST_KEPT)(PackedEcology)


def _equations(builder: TableBuilder) -> Row:
    """The settings for one function that gives the derivatives of all the resources."""
    graph = RateGraph(0)
    derivatives = []
    row: Row = {}
    for key, (resource, keys) in builder.resolved.resources.items():
        compiled = builder.compiled(resource.rate, f"the resource {key!r}", keys=keys)
        if compiled.obstacle and TIME in keys:
            row["untraced_forcing"] = True
            builder.cautions.append(
                f"The equation of the resource {key!r} cannot be traced, because "
                f"{compiled.obstacle}. So its solver can step over a pulse that lasts less than "
                "1/8,000 of the time so far."
            )
        values = [graph.input(builder.keys.index(each), ENVIRONMENT) for each in keys]
        inputs = [graph.one, *(values or [graph.one])]
        derivatives.append(graph.include(compiled.as_steps(), inputs))
    expression = graph.expression([*derivatives, graph.one])
    # It reads the environment as its first argument, since it writes to the second.
    (code,), parameters = generated(expression.with_inputs_moved(SPLIT, 0), SPLIT)
    row.update(equations=code.address, parameters=builder.keep(parameters))
    if SPLIT in expression.positions:  # it reads the time
        programs = builder.programs
        first = len(programs)
        for place in programs.add(expression, is_estimate=True)[:-1]:
            programs.copy(place)  # so that the last steps are the derivatives, in order
        row["forcing"] = first, len(programs)
    return row


def _first_environment(builder: TableBuilder) -> Floats:
    environment = np.zeros((arrays.ENVIRONMENT_ROWS, builder.columns))
    levels = [arrays.VALUE, arrays.INTEGRATED, arrays.AT_LAST_EVENT, arrays.PLANNED]
    for column, (resource, _) in enumerate(builder.resolved.resources.values(), 1):
        environment[levels, column] = resource.initial
        environment[arrays.TOLERANCE, column] = resource.tolerance
    environment[arrays.LOW] = -np.inf
    environment[[arrays.HIGH, arrays.MARGIN]] = np.inf
    environment[arrays.MARGIN, list(builder.read)] = 0.0
    return environment
