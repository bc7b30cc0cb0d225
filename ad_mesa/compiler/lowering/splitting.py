"""Split a rate into the pieces that thinning proposes apart.

A rate that is a polynomial in the kernel sums has a *coefficient* for each product of them, since
a random partner can stand in for each sum. A coefficient's size is in turn at most Σ |w|·|h|, where
each *weight* w depends on the traits alone, and each *factor* h holds the rest.
"""

import functools
import itertools
from typing import NamedTuple

from ad_mesa.compiler.lowering.rate_graph import KERNEL_SUMS, TRAITS, RateGraph
from ad_mesa.engine.state.tables import MOST_PARTNERS

Polynomial = dict[tuple[int, ...], int]  # the inputs that are multiplied, and their coefficient
_MOST_TERMS = 6
_DEEPEST = 200
_SEPARABLE = ("add", "multiply", "divide", "negative", "whole_power", "power", "sqrt")


class Term(NamedTuple):
    """Two steps whose product is part of a coefficient, or bounds the size of such a part."""

    weight: int
    factor: int


class _NotPolynomialError(Exception):
    """A step is no polynomial of a low degree in the kernel sums."""


def polynomial_of(graph: RateGraph, rate: int) -> Polynomial | None:
    """The rate as a polynomial in the kernel sums, or None if it is not one of a low degree."""

    def added(one: Polynomial, other: Polynomial) -> Polynomial:
        both = {key: graph.add("add", one[key], other[key]) for key in one if key in other}
        return {**one, **other, **both}

    def negated(one: Polynomial) -> Polynomial:
        return {key: graph.add("negative", step) for key, step in one.items()}

    def multiplied(one: Polynomial, other: Polynomial) -> Polynomial:
        products = (
            {tuple(sorted(first + second)): graph.times(one[first], other[second])}
            for first, second in itertools.product(one, other)
        )
        product = functools.reduce(added, products)
        if max(map(len, product)) > MOST_PARTNERS:
            raise _NotPolynomialError
        return product

    @functools.cache
    def of(number: int) -> Polynomial:
        operation, operands, value = graph.steps[number]
        is_free = [not graph.depends(each) & KERNEL_SUMS for each in operands]
        if not graph.depends(number) & KERNEL_SUMS:
            return {(): number}
        if operation == "trait":
            return {(number,): graph.one}
        if operation == "add":
            return added(*map(of, operands))
        if operation == "subtract":
            return added(of(operands[0]), negated(of(operands[1])))
        if operation == "negative":
            return negated(of(operands[0]))
        if operation == "multiply":
            return multiplied(*map(of, operands))
        if operation == "whole_power" and value > 0:
            return functools.reduce(multiplied, [of(operands[0])] * int(value))
        if operation == "divide" and is_free[1]:
            return {key: graph.over(step, operands[1]) for key, step in of(operands[0]).items()}
        if operation == "where" and is_free[0]:
            yes, no = map(of, operands[1:])
            zero = graph.constant(0.0)
            return {
                key: graph.add("where", operands[0], yes.get(key, zero), no.get(key, zero))
                for key in {**yes, **no}
            }
        raise _NotPolynomialError

    try:
        return of(rate)
    except (_NotPolynomialError, RecursionError):
        return None


def terms_of(graph: RateGraph, coefficient: int) -> tuple[list[Term], bool]:
    """Terms whose sizes add up to at least the coefficient's; and whether it equals its one term.

    A difference is left whole, since its two sides may be far larger than it is.
    """
    one = graph.one

    def joined(terms: list[Term]) -> list[Term]:
        """Terms with the same factor are one. So are those whose weight is the same for all."""
        by_factor: dict[int, int] = {}
        for weight, factor in terms:
            if factor in by_factor:
                weight = graph.add("add", graph.size(by_factor[factor]), graph.size(weight))
            by_factor[factor] = weight
        terms = [Term(weight, factor) for factor, weight in by_factor.items()]
        flat = [term for term in terms if not graph.depends(term.weight)]
        if len(flat) < 2:
            return terms
        total = graph.total([graph.size(graph.times(*term)) for term in flat])
        return [Term(one, total), *(term for term in terms if term not in flat)]

    found: dict[int, list[Term]] = {}

    def of(number: int, depth: int) -> list[Term]:
        if number not in found:
            terms = split(number, depth + 1) if depth < _DEEPEST else []
            found[number] = terms if 0 < len(terms) <= _MOST_TERMS else [Term(one, number)]
        return found[number]

    def split(number: int, depth: int) -> list[Term]:
        operation, operands, value = graph.steps[number]
        if not graph.depends(number) & ~TRAITS:
            return [Term(number, one)]
        if not graph.depends(number) & TRAITS or operation not in _SEPARABLE:
            return []
        parts = [of(each, depth) for each in operands]
        if operation == "add":
            return joined(parts[0] + parts[1])
        if operation == "multiply":
            return joined([Term(*map(graph.times, *pair)) for pair in itertools.product(*parts)])
        if operation == "divide":
            below = parts[1][0] if is_product(operands[1], depth) else Term(one, operands[1])
            return [Term(*map(graph.over, term, below)) for term in parts[0]]
        if operation == "whole_power" and is_product(operands[0], depth):
            powers = (k if k == one else graph.add(operation, k, value=value) for k in parts[0][0])
            return [Term(*powers)]
        is_root = operation in ("power", "sqrt") and not any(map(graph.depends, operands[1:]))
        if is_root and is_product(operands[0], depth):
            sizes = (graph.size(each) for each in parts[0][0])
            return [Term(*(graph.add(operation, size, *operands[1:]) for size in sizes))]
        if operation == "negative":
            return [Term(weight, graph.add(operation, factor)) for weight, factor in parts[0]]
        return []

    def is_product(number: int, depth: int) -> bool:
        """Whether its one term gives its size exactly, as a divisor needs, and not just a bound."""
        operation, operands, _ = graph.steps[number]
        terms = of(number, depth)
        if terms in ([Term(number, one)], [Term(one, number)]):
            return True
        return operation != "add" and all(is_product(each, depth) for each in operands)

    def is_exact(number: int) -> bool:
        """Whether its one term gives its sign too. That of a root does not show a negative base."""
        operation, operands, _ = graph.steps[number]
        if of(number, 0) in ([Term(number, one)], [Term(one, number)]):
            return True
        return operation not in ("add", "power", "sqrt") and all(map(is_exact, operands))

    return of(coefficient, 0), is_exact(coefficient)
