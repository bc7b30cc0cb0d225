"""Lay out one population's fields, and write its record and its kernels."""

import functools
import math

from ad_mesa.compiler.codegen.generating import generated
from ad_mesa.compiler.codegen.user_functions import CompiledFunction
from ad_mesa.compiler.lowering import parts
from ad_mesa.compiler.lowering.rate_graph import ENVIRONMENT, KERNEL_SUMS, SPLIT, TRAITS, RateGraph
from ad_mesa.compiler.lowering.tables import Row, TableBuilder
from ad_mesa.compiler.lowering.uses import Keys, Role
from ad_mesa.ecology import TIME, limits, size_of, traits
from ad_mesa.ecology.functions import composing
from ad_mesa.ecology.functions.individual_state import state_read_by
from ad_mesa.ecology.functions.trait_functions import TraitFunction
from ad_mesa.ecology.functions.user_function import UserFunction
from ad_mesa.ecology.rates import kernel_terms
from ad_mesa.engine import direct
from ad_mesa.engine.state import schema, tables
from ad_mesa.engine.state.packed import KernelSource


class PopulationLowering:
    """Adds all of one population to the tables but its rates, which `RateLowering` then adds.

    Attributes:
        row: The population's own record.
        graph: The steps of all its traced functions.
        groups: By the step that reads a kernel sum, the kernels that add up to it.
        cache_rows: How many rows of the rate cache it needs.
    """

    def __init__(self, builder: TableBuilder, index: int):
        self.builder = builder
        self.index = index
        self.member = builder.resolved.members[index]
        self.groups: dict[int, range] = {}
        self.cache_rows = direct.RATES + len(self.member.rates)
        self._d = d = builder.dimensions[index]
        self._of = builder.resolved.of(index)
        self._free = schema.TRAITS + d  # the next field
        self._conditions: list[int] = []  # that a usable individual meets
        ecology = self.member.ecology
        edges = [traits.EDGES.index(trait.edge) for trait in ecology.traits or ()]
        self.row: Row = {"index": index, "d": d, "exponent": ecology.exponent, "emptied": -1.0}
        self.row["bounds"] = builder.keep(limits(ecology, d))
        self.row["edges"] = builder.keep(edges) if any(edges) else tables.NONE
        first_kernel = len(builder.kernels)
        self._add_individual_state()
        self._add_parts()
        self._add_kernel_sums()
        self._add_mutation()
        self._add_shares()
        self.row["kernels"] = first_kernel, len(builder.kernels)

    def _add_individual_state(self) -> None:
        layout = self.builder.resolved.state_layout
        ecology = self.member.ecology
        self.row.update(state_width=self._d + layout.extra, max_age=ecology.max_age or math.inf)
        self.row["last_age"] = tables.LAST_AGE_SHARE * self.row["max_age"]
        if space := ecology.space:
            self.row.update(dispersal=space.dispersal, move=space.move)
            self.row["axes"] = self.builder.keep(self.builder.axes[self.index])
            self.row["position"] = self._free + layout.has_age
        if layout.has_age:
            self.row.update(age=self._free, born=self._free + layout.extra)
        self._free += layout.extra + layout.has_age

    def _state_inputs(self) -> list[int]:
        """The steps for the age and the position. The age is clamped, to bound it closely."""
        graph = self.graph
        layout = self.builder.resolved.state_layout
        inputs = [graph.input(self.row["position"] + k, TRAITS) for k in range(layout.axes)]
        if not layout.has_age:
            return inputs
        age = graph.add("subtract", self._inputs[TIME], graph.input(self.row["born"], TRAITS))
        age = graph.add("maximum", age, graph.constant(0.0))
        if self.row["max_age"] < math.inf:
            age = graph.add("minimum", age, graph.constant(self.row["last_age"]))
        return [age, *inputs]

    def _add_parts(self) -> None:
        builder = self.builder
        ecology = self.member.ecology
        fields = {"birth": "birth", "mortality": "mortality", "capacity": "carrying_capacity"}
        for name, field in fields.items():
            function = getattr(ecology, name)
            self.row[field] = parts.function_row(builder, function, name + self._of, self.index)
        self.row["mutation"] = parts.mutation_row(builder, self.index)
        self.row.update(parts.mating_row(builder, self.index))
        for name in ("competition", "birth_kernel"):
            self.row[name] = tables.NONE
            if (kernel := getattr(ecology, name)) is not None:
                source = KernelSource(name + self._of, kernel)
                self.row[name] = self._add_group({self.index: source}, 0).start

    def _add_group(self, kernels: dict[int, KernelSource], sum_field: int) -> range:
        """Add the kernels of one sum, given by the population that each is over."""
        rows = self.builder.kernels
        group = range(len(rows), len(rows) + len(kernels))
        for over, source in kernels.items():
            self._free = parts.add_kernel(self.builder, source, over, self.index, self._free)
            rows[-1].update(cache_row=self.cache_rows, sum_field=sum_field)
            rows[-1]["group"] = group.start, group.stop
        self.cache_rows += direct.PER_KERNEL
        return group

    def _add_kernel_sums(self) -> None:
        """Give a field to each kernel sum that the rates read, and begin the graph after those."""
        resolved = self.builder.resolved
        read = (key for rate in self.member.rates for key in rate.keys)
        keys = [key for key in dict.fromkeys(read) if key in resolved.kernel_sums]
        self.graph = graph = RateGraph(self._free + len(keys))
        self.row["derived"] = graph.width
        self._inputs = {key: graph.input(k, ENVIRONMENT) for k, key in enumerate(self.builder.keys)}
        for field, key in enumerate(keys, self._free):
            terms = kernel_terms(resolved, key, self.index).items()
            kernels = {k: KernelSource(f"{key!r}{resolved.of(k)}", kernel) for k, kernel in terms}
            self._inputs[key] = graph.input(field, KERNEL_SUMS)
            self.groups[self._inputs[key]] = self._add_group(kernels, field)

    def step_for(
        self, function: TraitFunction, title: str, keys: Keys = (), role: Role = Role.RATE
    ) -> tuple[int, CompiledFunction | None]:
        """Put a function on the graph. Returns its result; and the function, if it is no number."""
        graph = self.graph
        if isinstance(function, float):
            return graph.constant(function), None
        user = UserFunction.of(title, function)
        compiled = self.builder.compiled(user, title, self.index, role=role, keys=keys)
        inputs = [graph.input(schema.TRAITS + k, TRAITS) for k in range(self._d)]
        inputs += self._state_inputs() if state_read_by(function) else []
        inputs += [self._inputs[key] for key in keys]
        return graph.include(compiled.as_steps(), inputs), compiled

    def _require_within(self, step: int, low: float, high: float) -> None:
        graph = self.graph
        self._conditions.append(graph.add("less_equal", graph.constant(low), step))
        self._conditions.append(graph.add("less_equal", step, graph.constant(high)))

    def _add_mutation(self) -> None:
        graph = self.graph
        mutation = self.member.ecology.mutation
        size = size_of(mutation)
        if isinstance(size, UserFunction):
            self.row["mutation"]["size_field"] = graph.width
            for k in range(self._d):
                title = f"mutation size in trait {k}{self._of}"
                component = composing.component(title, size, k, self._d)
                step, _ = self.step_for(component, title, role=Role.MUTATION)
                # Adding zero makes a step of its own, so that equal sizes do not share a field.
                graph.field(graph.add("add", step, graph.constant(0.0), value=k))
                self._require_within(step, 0.0, 1e300)
        if isinstance(mutation.probability, UserFunction):
            title = f"mutation probability{self._of}"
            step, _ = self.step_for(mutation.probability, title, role=Role.MUTATION)
            self.row["mutation"]["probability_field"] = graph.field(step)
            self._require_within(step, 0.0, 1.0)

    def _add_shares(self) -> None:
        builder = self.builder
        first = len(builder.shares)
        for key, total in builder.resolved.sums.items():
            if self.index in total.over:
                weight = builder.resolved.weight_of(key, self.index)
                step, _ = self.step_for(weight, f"weight in {key!r}{self._of}")
                column = builder.keys.index(key)
                is_count = all(builder.resolved.weight_of(key, k) == 1.0 for k in total.over)
                field = self.graph.field(step)
                builder.shares.append({"field": field, "column": column, "is_count": is_count})
                if self.graph.depends(step):
                    self._require_within(step, -1e300, 1e300)
        self.row["shares"] = first, len(builder.shares)

    def add_derivation(self) -> None:
        """Add the function that writes the derived fields and checks them. This comes last."""
        graph = self.graph
        self.row["fields"] = graph.width
        if graph.fields:
            both = functools.partial(graph.add, "and")
            is_usable = functools.reduce(both, self._conditions, graph.one)
            (code,), parameters = generated(graph.expression([*graph.fields, is_usable]), SPLIT)
            self.row.update(derive=code.address, parameters=self.builder.keep(parameters))
