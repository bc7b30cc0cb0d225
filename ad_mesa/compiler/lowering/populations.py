"""One population's rows in every table: its fields, its rates, and the channels for them."""

import functools
import itertools
import math
from typing import Any

from ad_mesa.compiler.codegen.generating import generated
from ad_mesa.compiler.codegen.user_functions import Compiled
from ad_mesa.compiler.lowering import parts
from ad_mesa.compiler.lowering.mating import add_mating
from ad_mesa.compiler.lowering.rate_graph import (
    ENVIRONMENT,
    KERNEL_SUMS,
    SPLIT,
    TRAITS,
    RateGraph,
    positions_in,
)
from ad_mesa.compiler.lowering.splitting import polynomial_of, terms_of
from ad_mesa.compiler.lowering.tables import Tables
from ad_mesa.compiler.lowering.uses import Role
from ad_mesa.ecology import TIME, limits, resolution, size_of, traits
from ad_mesa.ecology.functions import composing
from ad_mesa.ecology.functions.individual_state import senses_of
from ad_mesa.ecology.functions.user_function import AGE, UserFunction
from ad_mesa.engine import direct
from ad_mesa.engine.state import layout as lay

_EVENTS = {
    resolution.BIRTH: lay.A_BIRTH,
    resolution.MORTALITY: lay.A_DEATH,
    resolution.TRANSITION: lay.A_TRANSITION,
    resolution.MOVE: lay.A_TRANSITION,
}
_MOST_CHANNELS = 64  # for one product of kernel sums


def _varies(rate: resolution.Rate) -> bool:
    """Whether it can change while its individual stays as it is."""
    return bool(rate.keys) or AGE in senses_of(rate.function)


class PopulationPacker:
    """Adds one population to the tables. `row` is its own record.

    Attributes:
        cache_rows, place_rows: What it needs of the rate cache, and of thinning's places.
    """

    def __init__(self, tables: Tables, home: int):
        self._tables = tables
        self._home = home
        self._member = member = tables.resolved.members[home]
        self._d = d = tables.dimensions[home]
        self._of = tables.resolved.of(home)
        self._free = lay.TRAITS + d
        self._groups: dict[int, range] = {}  # by the step that reads a kernel sum, its kernels
        self._conditions: list[int] = []  # that an individual must meet
        self._bounded: list[tuple[dict, int, int | None]] = []  # a channel, its factor, its proof
        self.cache_rows = direct.RATES + len(member.rates)
        self.place_rows = 0
        ecology = member.ecology
        edges = [traits.EDGES.index(trait.edge) for trait in ecology.traits or ()]
        self.row: dict[str, Any] = {"d": d, "exponent": ecology.exponent, "emptied": -1.0}
        self.row.update(bounds=tables.keep(limits(ecology, d)))
        self.row.update(edges=tables.keep(edges) if any(edges) else lay.NONE)
        starts = {
            name: len(getattr(tables, name)) for name in ("kernels", "rates", "channels", "shares")
        }
        self._add_body()
        self._add_parts()
        self._add_kernel_sums()
        self._add_mutation()
        self._add_shares()
        self._add_rates()
        self._add_program()
        self._add_fill()
        for name, start in starts.items():
            self.row.update({name: start, f"{name}_end": len(getattr(tables, name))})

    # Fields

    def _add_body(self) -> None:
        body = self._tables.resolved.body
        ecology = self._member.ecology
        self.row.update(body=self._d + body.extra, max_age=ecology.max_age or math.inf)
        self.row["last_age"] = lay.LAST_AGE_SHARE * self.row["max_age"]
        if space := ecology.space:
            self.row.update(dispersal=space.dispersal, move=space.move)
            self.row["position"] = self._free + body.has_age
        if body.has_age:
            self.row.update(age=self._free, born=self._free + body.extra)
        self._free += body.extra + body.has_age

    def _body_inputs(self) -> list[int]:
        """The steps for what follows the traits. An age is kept in range, to bound it closely."""
        graph = self._graph
        body = self._tables.resolved.body
        inputs = [graph.input(self.row["position"] + k, TRAITS) for k in range(body.axes)]
        if not body.has_age:
            return inputs
        age = graph.add("subtract", self._inputs[TIME], graph.input(self.row["born"], TRAITS))
        age = graph.add("maximum", age, graph.constant(0.0))
        if self.row["max_age"] < math.inf:
            age = graph.add("minimum", age, graph.constant(self.row["last_age"]))
        return [age, *inputs]

    def _add_parts(self) -> None:
        tables = self._tables
        ecology = self._member.ecology
        for name in ("birth", "mortality", "capacity"):
            shape = getattr(ecology, name)
            tables.parts.append(parts.shape_row(tables, shape, name + self._of, self._home))
        tables.parts.append(parts.mutation_row(tables, ecology.mutation, self._d))
        self.row.update(add_mating(tables, self._home))
        for name in ("competition", "birth_kernel"):
            self.row[name] = lay.NONE
            if (kernel := getattr(ecology, name)) is not None:
                self.row[name] = self._add_group([(kernel, name + self._of, self._home)], 0).start

    def _add_group(self, kernels: list[tuple[Any, str, int]], column: int) -> range:
        """The kernels of one sum, each with its title and the population that it is over."""
        tables = self._tables
        group = range(len(tables.kernels), len(tables.kernels) + len(kernels))
        for kernel, title, over in kernels:
            row = parts.kernel_row(tables, kernel, title, over, self._home, self._free)
            row.update(row=self.cache_rows, column=column, group=group.start, group_end=group.stop)
            tables.kernels.append(row)
            self._free = row["free"]
            if row["derived"] and "compiled" in row and (obstacle := row["compiled"].obstacle):
                tables.obstacles.append(
                    f"the {title} kernel has no bound, and none can be derived because "
                    f"{obstacle}; declare one with Kernel(function, bound=...)"
                )
        self.cache_rows += direct.PER_KERNEL
        return group

    def _add_kernel_sums(self) -> None:
        """Give a column to each that this population reads, and begin the sheet after them."""
        described = self._tables.resolved
        read = (key for rate in self._member.rates for key in rate.keys)
        keys = [key for key in dict.fromkeys(read) if key in described.kernel_sums]
        self._graph = graph = RateGraph(self._free + len(keys))
        self.row["derived"] = graph.width
        self._inputs = {key: graph.input(k, ENVIRONMENT) for k, key in enumerate(self._tables.keys)}
        for column, key in enumerate(keys, self._free):
            kernels = [
                (described.kernel_of(key, over, self._home), f"{key!r}{described.of(over)}", over)
                for over in described.kernel_sums[key].over
            ]
            self._inputs[key] = graph.input(column, KERNEL_SUMS)
            self._groups[self._inputs[key]] = self._add_group(kernels, column)

    def _step_for(
        self, function: Any, title: str, keys: tuple[str, ...] = (), role: Role = Role.RATE
    ) -> tuple[int, Compiled | None]:
        """The step that gives a function's value; and the function, unless it is a number."""
        graph = self._graph
        if isinstance(function, float):
            return graph.constant(function), None
        user = composing.as_function(title, function)
        compiled = self._tables.compiled(user, title, self._home, role=role, keys=keys)
        inputs = [graph.input(lay.TRAITS + k, TRAITS) for k in range(self._d)]
        inputs += self._body_inputs() if senses_of(function) else []
        inputs += [self._inputs[key] for key in keys]
        return graph.include(compiled.as_steps(), inputs), compiled

    def _require_within(self, step: int, low: float, high: float) -> None:
        graph = self._graph
        self._conditions.append(graph.add("less_equal", graph.constant(low), step))
        self._conditions.append(graph.add("less_equal", step, graph.constant(high)))

    def _add_mutation(self) -> None:
        graph = self._graph
        mutation = self._member.ecology.mutation
        size = size_of(mutation)
        if isinstance(size, UserFunction):
            self.row["spread"] = graph.width
            for k in range(self._d):
                title = f"mutation size in trait {k}{self._of}"
                component = composing.component(title, size, k, self._d)
                step, _ = self._step_for(component, title, role=Role.MUTATION)
                graph.field(graph.add("add", step, graph.constant(0.0), value=k))  # one for each
                self._require_within(step, 0.0, 1e300)
        if isinstance(mutation.probability, UserFunction):
            title = f"mutation probability{self._of}"
            step, _ = self._step_for(mutation.probability, title, role=Role.MUTATION)
            self.row["chance"] = graph.field(step)
            self._require_within(step, 0.0, 1.0)

    def _add_shares(self) -> None:
        tables = self._tables
        for key, total in tables.resolved.sums.items():
            if self._home in total.over:
                weight = tables.resolved.weight_of(key, self._home)
                step, _ = self._step_for(weight, f"weight in {key!r}{self._of}")
                share = {"field": self._graph.field(step), "column": tables.keys.index(key)}
                tables.shares.append(share)
                if self._graph.depends(step):
                    self._require_within(step, -1e300, 1e300)

    def _add_fill(self) -> None:
        """The function that writes the derived fields, and returns whether they are usable."""
        graph = self._graph
        self.row["fields"] = graph.width
        if graph.fields:
            usable = functools.reduce(
                functools.partial(graph.add, "and"), self._conditions, graph.one
            )
            (code,), parameters = generated(graph.expression([*graph.fields, usable]), SPLIT)
            self.row.update(fill=code.address, parameters=self._tables.keep(parameters))

    # Rates and channels

    def _add_rates(self) -> None:
        tables = self._tables
        own_parts = tables.parts[lay.PARTS * self._home :]
        first = len(tables.rates)
        kernels = [self.row["birth_kernel"], self.row["competition"]]
        for place, rate in enumerate(self._member.rates):
            row: dict[str, Any] = {
                "home": self._home,
                "event": _EVENTS[rate.kind],
                "target": rate.target,
            }
            row.update(row=direct.RATES + place, kernel=[*kernels, lay.NONE][min(place, 2)])
            tables.rates.append(row)
            if _varies(rate) or rate.kind in (resolution.TRANSITION, resolution.MOVE):
                self._add_general_rate(rate, row)
                continue
            row["varies"] = own_parts[place]["kind"] != lay.CONSTANT
            row["compiled"] = own_parts[place].get("compiled")
            self._add_channel(first + place, place, bool(row["varies"]), ())
        exponent = self.row["exponent"]
        varies = own_parts[lay.CAPACITY]["kind"] != lay.CONSTANT
        if exponent not in range(1, lay.MOST_PARTNERS + 1):
            tables.obstacles.append(
                f"the exponent{self._of} is {exponent:g}, not a whole number up to "
                f"{lay.MOST_PARTNERS}"
            )
        elif self.row["competition"] != lay.NONE:
            competitors = (self.row["competition"],) * int(exponent)
            self._add_channel(first + lay.MORTALITY, lay.COMPETITION_WEIGHT, varies, competitors)
        else:  # in a lone population, each of these channels has the number of its field
            self._add_channel(first + lay.MORTALITY, lay.COMPETITION_WEIGHT, False, ())[
                "absent"
            ] = True
        if self.row["birth_kernel"] != lay.NONE:
            self._add_channel(
                first + lay.BIRTH, lay.INVERSE_CAPACITY, varies, (self.row["birth_kernel"],)
            )

    def _add_channel(self, rate: int, field: int, varies: bool, kernels: tuple[int, ...]) -> dict:
        row = {name: self._tables.rates[rate][name] for name in ("home", "event", "target")}
        row.update(rate=rate, field=field, varies=varies, row=self.place_rows)
        row.update(partners=len(kernels))
        row["kernels"] = sum(kernel << (lay.KERNEL_BITS * k) for k, kernel in enumerate(kernels))
        if varies:
            self.row.setdefault("binned", len(self._tables.channels))
            self.row["binned_end"] = len(self._tables.channels) + 1
            self.place_rows += 1
        self._tables.channels.append(row)
        return row

    def _is_timed(self, positions: list[int]) -> bool:
        """Whether the time or a resource is among these inputs."""
        return any(0 <= each - SPLIT <= len(self._tables.resolved.resources) for each in positions)

    def _add_general_rate(self, rate: resolution.Rate, row: dict) -> None:
        tables = self._tables
        graph = self._graph
        step, row["compiled"] = self._step_for(rate.function, rate.title, rate.keys)
        obstacle = row["compiled"] and row["compiled"].obstacle
        expression = graph.on_fields([step])
        positions = positions_in(expression)
        codes, parameters = generated(expression, SPLIT, row=True)
        row.update(varies=True, row_address=codes[1].address, parameters=tables.keep(parameters))
        row.update(reads_kernels=bool(graph.depends(step) & KERNEL_SUMS))
        tables.read.update(each - SPLIT for each in positions if each >= SPLIT)
        if self._is_timed(positions):
            row["program"], row["program_end"] = tables.programs.enclosure_of(expression)
            if not obstacle:
                row["estimate"], row["estimate_end"] = tables.programs.estimate_of(expression)
        if obstacle and _varies(rate):
            tables.obstacles.append(f"{rate.title} has no bound, because {obstacle}")
            if self._is_timed(positions):
                tables.integrated.append(
                    f"No bound can be derived for {rate.title}, because {obstacle}. So it is "
                    "integrated numerically between events, which is slow, and can miss a pulse "
                    "that is shorter than both the wait for an event and 1/8,000 of the time so "
                    "far, or that only a few individuals feel."
                )
            return
        polynomial = polynomial_of(graph, step)
        sizes = (math.prod(len(self._groups[k]) for k in sums) for sums in polynomial or ())
        if polynomial is None or max(sizes) > _MOST_CHANNELS:
            tables.obstacles.append(f"{rate.title} is not linear in a sum with a kernel")
            return
        for sums, coefficient in polynomial.items():
            choices = list(itertools.product(*(self._groups[each] for each in sums)))
            self._add_coefficient(coefficient, choices, needs_proof=row["reads_kernels"])

    def _add_coefficient(self, coefficient: int, choices: list[tuple], needs_proof: bool) -> None:
        """The channels for one coefficient of the latest rate, for each choice of partners."""
        tables = self._tables
        graph = self._graph
        rate = len(tables.rates) - 1
        if coefficient == graph.constant(0.0):
            return
        if (
            not graph.depends(coefficient) & ENVIRONMENT
        ):  # the box sees to it that this is not negative
            varies = bool(graph.depends(coefficient))
            for kernels in choices:
                self._add_channel(rate, graph.field(coefficient), varies, kernels)
            return
        terms = terms_of(graph, coefficient)
        weights = [graph.size(term.weight) for term in terms]
        columns = range(tables.columns, tables.columns + len(terms))
        tables.columns = columns.stop
        bounds = map(graph.times, weights, (graph.input(column, ENVIRONMENT) for column in columns))
        proposed = functools.reduce(functools.partial(graph.add, "add"), bounds)
        chance = graph.on_fields([graph.add("divide", coefficient, proposed)])
        (code,), parameters = generated(chance, SPLIT)
        shared = {"address": code.address, "parameters": tables.keep(parameters)}
        shared["timed"] = self._is_timed(positions_in(chance))
        for term, weight, column in zip(terms, weights, columns, strict=True):
            for kernels in choices:
                row = self._add_channel(
                    rate, graph.field(weight), bool(graph.depends(weight)), kernels
                )
                row.update(shared, factor=column)
                self._bounded.append((row, term.factor, coefficient if needs_proof else None))

    def _add_program(self) -> None:
        """What encloses the channels' factors, and the fields whose hull it needs."""
        tables = self._tables
        if not self._bounded:
            return
        steps = list({k: None for _, *pair in self._bounded for k in pair if k is not None})
        expression = self._graph.on_fields(steps)
        self.row["program"] = len(tables.programs)
        places = dict(zip(steps, tables.programs.add(expression), strict=True))
        self.row["program_end"] = len(tables.programs)
        for row, factor, proof in self._bounded:
            row.update(enclosure=places[factor], proof=lay.NONE if proof is None else places[proof])
        hulled = [each for each in positions_in(expression) if each < SPLIT]
        self.row.update(hulled=tables.keep(hulled), hulled_count=len(hulled))
