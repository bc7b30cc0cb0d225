"""Write a population's rates and their effects, and thinning's channels for them."""

import itertools
import math

from ad_mesa.compiler.codegen.generating import generated
from ad_mesa.compiler.intervals.programs import is_used_twice
from ad_mesa.compiler.lowering.populations import PopulationLowering
from ad_mesa.compiler.lowering.rate_graph import ENVIRONMENT, KERNEL_SUMS, SPLIT, TRAITS
from ad_mesa.compiler.lowering.splitting import Term, polynomial_of, terms_of
from ad_mesa.compiler.lowering.tables import Row
from ad_mesa.compiler.tracing.expressions import Expression
from ad_mesa.compiler.tracing.tracer import TRACEABLE
from ad_mesa.ecology.effects import EffectKind
from ad_mesa.ecology.functions.individual_state import state_read_by
from ad_mesa.ecology.functions.user_function import AGE
from ad_mesa.ecology.resolution import Rate
from ad_mesa.engine import direct
from ad_mesa.engine.state import schema, tables

_MOST_CHANNELS = 64  # for one product of kernel sums


def _changes(rate: Rate) -> bool:
    """Whether a rate can change while its individual stays as it is."""
    return bool(rate.keys) or AGE in state_read_by(rate.function)


class RateLowering:
    """Adds a population's rates and channels to the tables, and completes its record.

    Attributes:
        place_rows: How many of its channels have bins.
    """

    def __init__(self, population: PopulationLowering):
        self.place_rows = 0
        self._population = population
        self._builder = builder = population.builder
        self._graph = population.graph
        self._sum_fields = [int(self._graph.steps[each].value) for each in population.groups]
        self._factors: list[tuple[Row, dict[str, int]]] = []  # a channel, and its steps by field
        first_rate, first_channel = len(builder.rates), len(builder.channels)
        for place, rate in enumerate(population.member.rates):
            self._add_rate(place, rate)
        self._add_kernel_channels(first_rate)
        self._add_factors()
        channels = range(first_channel, len(builder.channels))
        binned = [index for index in channels if builder.channels[index]["varies"]]
        population.row["rates"] = first_rate, len(builder.rates)
        population.row["channels"] = channels.start, channels.stop
        population.row["binned"] = (binned[0], binned[-1] + 1) if binned else (0, 0)
        population.add_derivation()

    def _add_rate(self, place: int, rate: Rate) -> None:
        builder = self._builder
        population = self._population
        index = len(builder.rates)
        kind = min(place, tables.OTHER_RATE)
        kernels = population.row["birth_kernel"], population.row["competition"], tables.NONE
        row: Row = {"population": population.index, "kind": kind, "kernel": kernels[kind]}
        row["cache_row"] = direct.RATES + place
        row["effect_count"] = len(rate.effects)
        row["is_counted"] = any(effect.kind != EffectKind.MOVE for effect in rate.effects)
        builder.rates.append(row)
        if kind == tables.OTHER_RATE or _changes(rate):
            self._add_general_rate(index, rate)
            return
        is_birth = kind == tables.BIRTH_RATE
        name, field = ("birth", schema.BIRTH) if is_birth else ("mortality", schema.MORTALITY)
        row["varies"] = population.row[name]["kind"] != tables.CONSTANT
        builder.rate_uses[index] = builder.uses.get(rate.title)
        self._add_channel(index, field, row["varies"], ())

    def _add_kernel_channels(self, first_rate: int) -> None:
        """Add the channels for `competition` and `birth_kernel`."""
        row = self._population.row
        exponent = row["exponent"]
        varies = row["carrying_capacity"]["kind"] != tables.CONSTANT
        deaths = first_rate + tables.DEATH_RATE
        if exponent not in range(1, tables.MOST_PARTNERS + 1):
            self._builder.obstacles.append(
                f"the exponent{self._builder.resolved.of(row['index'])} is {exponent:g}, not a "
                f"whole number up to {tables.MOST_PARTNERS}. Another power is fast if the "
                "mortality takes it of a Sum(kernel=...), as in (crowd / capacity) ** 1.5"
            )
        elif row["competition"] != tables.NONE:
            competitors = (row["competition"],) * int(exponent)
            self._add_channel(deaths, schema.COMPETITION_WEIGHT, varies, competitors)
        else:
            self._add_channel(deaths, schema.COMPETITION_WEIGHT, False, ())["absent"] = True
        if row["birth_kernel"] != tables.NONE:
            births = first_rate + tables.BIRTH_RATE
            self._add_channel(births, schema.INVERSE_CAPACITY, varies, (row["birth_kernel"],))

    def _add_channel(self, rate: int, field: int, varies: bool, kernels: tuple[int, ...]) -> Row:
        row: Row = {"population": self._population.index, "rate": rate, "field": field}
        row.update(varies=varies, row=self.place_rows, partners=len(kernels))
        row["kernels"] = sum(kernel << (tables.KERNEL_BITS * k) for k, kernel in enumerate(kernels))
        self.place_rows += varies
        self._builder.channels.append(row)
        return row

    def _is_timed(self, positions: list[int]) -> bool:
        """Whether the time or a resource is among these inputs."""
        return any(0 <= each - SPLIT <= len(self._builder.resolved.resources) for each in positions)

    def _add_general_rate(self, index: int, rate: Rate) -> None:
        """Add a rate that is no field, but a function of the fields and the environment."""
        builder = self._builder
        graph = self._graph
        row = builder.rates[index]
        step, compiled = self._population.step_for(rate.function, rate.title, rate.keys)
        builder.rate_uses[index] = builder.uses[compiled.role] if compiled else None
        obstacle = compiled and compiled.obstacle
        expression = graph.on_fields([step])
        positions = expression.positions
        codes, parameters = generated(expression, SPLIT, row=True)
        row.update(varies=True, row_address=codes[1].address, parameters=builder.keep(parameters))
        row.update(reads_kernels=bool(graph.depends(step) & KERNEL_SUMS))
        builder.read.update(each - SPLIT for each in positions if each >= SPLIT)
        if self._is_timed(positions):
            row["enclosure"] = builder.programs.program_for(expression)
            if not obstacle:
                row["estimate"] = builder.programs.program_for(expression, is_estimate=True)
        if obstacle and _changes(rate):
            builder.obstacles.append(f"{rate.title} has no bound, because {obstacle}. {TRACEABLE}")
            if self._is_timed(positions):
                builder.integrated.append(
                    f"No bound can be derived for {rate.title}, because {obstacle}. So it is "
                    "integrated numerically between events, which is slow, and can miss a pulse "
                    "that is shorter than both the wait for an event and 1/8,000 of the time so "
                    f"far, or that only a few individuals feel. {TRACEABLE}."
                )
            return
        groups = self._population.groups
        polynomial = polynomial_of(graph, step)
        sizes = (math.prod(len(groups[k]) for k in sums) for sums in polynomial or ())
        if polynomial is None or max(sizes) > _MOST_CHANNELS:
            self._add_bracketed_rate(index, rate, step, positions)
            return
        for sums, coefficient in polynomial.items():
            choices = list(itertools.product(*(groups[each] for each in sums)))
            self._add_coefficient(index, coefficient, choices)

    def _add_bracketed_rate(self, index: int, rate: Rate, step: int, positions: list[int]) -> None:
        """Add the channels for a rate in whose kernel sums no random partner can stand."""
        builder = self._builder
        own = (k for group in self._population.groups.values() for k in group)
        kernels = [k for k in own if builder.kernels[k]["sum_field"] in positions]
        functions = [builder.kernel_functions[k] for k in kernels]
        if any(builder.kernels[k]["local"] for k in kernels):
            trouble = "decays with distance"
        elif any(each.takes_state for each in functions):
            trouble = "is given ages or positions"
        else:
            trouble = "cannot be traced" * any(each.obstacle for each in functions)
        if trouble:
            use = builder.rate_uses[index]
            builder.obstacles.append(
                f"{use.compiled.name if use else rate.title} is not linear in a sum whose kernel "
                f"{trouble}. Such a sum is fast in a polynomial of degree {tables.MOST_PARTNERS} "
                "or less. A sum with no kernel is fast in any function"
            )
            return
        for row in (builder.kernels[k] for k in kernels if "sum_column" not in builder.kernels[k]):
            row.update(is_bracketed=True, sum_column=builder.columns)
            builder.columns += 2
        self._add_coefficient(index, step, [()])

    def _divisible(self, expression: Expression) -> tuple[int, int]:
        """List those of the time of birth and the kernel sums that an expression uses twice."""
        wide = [*self._sum_fields, self._population.row.get("born")]
        fields = [k for k in wide if k and is_used_twice(expression, k)][: tables.MOST_DIVISIBLE]
        start = self._builder.keep(fields)
        return (start, start + len(fields)) if fields else (0, 0)

    def _add_coefficient(self, rate: int, coefficient: int, choices: list[tuple[int, ...]]) -> None:
        """Add the channels for one coefficient of a rate, for each choice of partners' kernels."""
        builder = self._builder
        graph = self._graph
        if coefficient == graph.constant(0.0):
            return
        if not graph.depends(coefficient) & ~TRAITS:  # the box checks that this is not negative
            varies = bool(graph.depends(coefficient))
            for kernels in choices:
                self._add_channel(rate, graph.field(coefficient), varies, kernels)
            return
        terms, is_exact = terms_of(graph, coefficient)
        is_mixed = any(graph.depends(term.factor) & TRAITS for term in terms)
        own_bound = 0, 0
        if is_mixed and not graph.depends(coefficient) & KERNEL_SUMS:
            builder.may_have_own_bounds = True
            if builder.own_bounds:
                own_bound = builder.programs.program_for(graph.on_fields([coefficient]))
                terms, is_exact = [Term(graph.blank_field(), graph.one)], False
        weights = [term.weight if own_bound[1] else graph.size(term.weight) for term in terms]
        columns = range(builder.columns, builder.columns + len(terms))
        builder.columns = columns.stop
        bounds = map(graph.times, weights, (graph.input(column, ENVIRONMENT) for column in columns))
        acceptance = graph.on_fields([graph.add("divide", coefficient, graph.total(bounds))])
        (code,), parameters = generated(acceptance, SPLIT)
        shared: Row = {"address": code.address, "parameters": builder.keep(parameters)}
        shared["own_bound"] = own_bound
        shared["timed"] = self._is_timed(acceptance.positions)
        shared.update(proof=tables.NONE, signed_factor=tables.NONE)
        steps = {}
        if graph.depends(coefficient) & KERNEL_SUMS:
            shared["trial"] = builder.programs.program_for(acceptance)
            shared["trial_divisible"] = self._divisible(acceptance)
        elif builder.rates[rate]["reads_kernels"]:
            steps["proof"] = coefficient
        if len(terms) == 1 and not graph.depends(weights[0]):
            steps["signed_factor"] = graph.over(coefficient, weights[0])
        elif is_exact and weights[0] == terms[0].weight:
            steps["signed_factor"] = terms[0].factor
        for term, weight, column in zip(terms, weights, columns, strict=True):
            varies = bool(graph.depends(weight))
            divisible = self._divisible(graph.on_fields([term.factor]))
            for kernels in choices:
                row = self._add_channel(rate, graph.field(weight), varies, kernels)
                row.update(shared, factor=column, divisible=divisible)
                self._factors.append((row, {"enclosure": term.factor, **steps}))

    def _add_factors(self) -> None:
        """Add the steps that bound the channels' factors, and list the fields that those read."""
        if not self._factors:
            return
        programs = self._builder.programs
        steps = list({step: None for _, own in self._factors for step in own.values()})
        expression = self._graph.on_fields(steps)
        first = len(programs)
        places = dict(zip(steps, programs.add(expression), strict=True))
        for row, own in self._factors:
            row.update({field: places[step] for field, step in own.items()})
        fields = [
            each for each in expression.positions if each < SPLIT and each not in self._sum_fields
        ]
        start = self._builder.keep(fields)
        self._population.row["factors"] = first, len(programs)
        self._population.row["bracketed"] = start, start + len(fields)
