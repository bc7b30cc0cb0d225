"""Find the traits of a DataFrame whose columns do not all have known names."""

import warnings
from collections.abc import Sequence

from ad_mesa.simulation.founders.headers import is_locus, is_nameless, trait_number
from ad_mesa.simulation.founders.query import Query
from ad_mesa.simulation.founders.roles import (
    Roles,
    TraitColumns,
    assign_roles,
    find_traits,
    first_missing,
    in_order,
    is_any_found,
    missing_column,
    other_roles,
)


def roles_in_frame(header: Sequence[str], query: Query, title: str) -> Roles | None:
    """Assign roles to a DataFrame's columns. Return None if no name is known, so all are traits.

    If only some names are known, the remaining columns are taken as the traits in order, provided
    that there is one for each trait. This is a guess, so it issues a warning.
    """
    traits = find_traits(header, query)
    choice = query.choice_in(header)
    if choice.trait_columns or _is_complete(traits, query):
        return assign_roles(header, query, traits)
    if not is_any_found(traits) and any(map(is_locus, header)):
        raise ValueError("A table with columns for loci needs the columns trait_0, … as well")
    roles = other_roles(header, query, traits)
    rest = sorted({*roles.unused, *roles.trait_columns})
    is_known = is_any_found(traits) or len(rest) < len(header)
    if not header or not (is_known or all(map(trait_number, header))):
        return None
    d = max(map(len, query.schema.traits.values()))
    numbers = {k: trait_number(header[k]) for k in rest}
    if rest and None not in numbers.values() and d in (0, len(rest)):  # numbered, but not from 0
        return roles._replace(traits=in_order(sorted(rest, key=lambda k: numbers[k] or 0), query))
    if len(rest) != (d or 1) and _may_all_be_traits(roles, d, query):
        rest = list(range(len(header)))
        roles = roles._replace(others={})
    elif len(rest) != (d or 1):
        raise _missing_trait_error(header, traits, query)
    guess = in_order(rest, query)
    for population, own in traits.items():
        pairs = zip(own, guess[population], strict=False)
        if any(isinstance(known, int) and known != guessed for known, guessed in pairs):
            raise _missing_trait_error(header, traits, query)
    taken = ", ".join(repr(header[k]) for k in rest)
    warnings.warn(
        f"{title} does not name all its traits, so they are read in order from {taken}. "
        f"{query.advice_on_traits}.",
        stacklevel=2,
    )
    return roles._replace(traits=guess)


def _is_complete(traits: TraitColumns, query: Query) -> bool:
    """Return whether some population has a column for each of its traits."""
    return any(
        first_missing(own) is None and len(own) >= len(query.schema.traits[population])
        for population, own in traits.items()
    )


def _may_all_be_traits(roles: Roles, d: int, query: Query) -> bool:
    """Return whether columns that look like an age or a position (x, y) are needed as traits."""
    if query.columns or roles.population is not None or any(map(is_nameless, roles.header)):
        return False
    return len(roles.header) == d if d else not roles.unused


def _missing_trait_error(header: Sequence[str], traits: TraitColumns, query: Query) -> ValueError:
    own = next(iter(traits.values()))
    return missing_column(first_missing(own) or f"trait_{len(own)}", header, query)
