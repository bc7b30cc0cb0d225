"""Ecologies with birth and death exchanged, and the way back to the ecology that they mirror."""

import weakref
from typing import overload

from ad_mesa.ecology import REVERSED, Community, Ecology, ResolvedModel, resolve
from ad_mesa.theory.residents import EcologyOrCommunity

_FORWARD_MODELS: weakref.WeakKeyDictionary[ResolvedModel, ResolvedModel | None] = (
    weakref.WeakKeyDictionary()
)


def _is_reversed(ecology: Ecology) -> bool:
    return REVERSED in vars(ecology)


def _can_be_reversed(resolved: ResolvedModel) -> bool:
    return not (
        resolved.reads_time
        or resolved.body.has_age
        or len(resolved.species) < len(resolved.members)
    )


def _exchanged(ecology: Ecology) -> Ecology:
    if ecology.exponent != 1:
        raise ValueError(
            f"Only exponent 1 can be reversed, not {ecology.exponent:g}: births have none"
        )
    twin = ecology.replace(
        birth=ecology.mortality,
        mortality=ecology.birth,
        competition=ecology.birth_kernel,
        birth_kernel=ecology.competition,
    )
    if not _is_reversed(ecology):
        vars(twin)[REVERSED] = True
    return twin


@overload
def time_reversed(ecology: Ecology) -> Ecology: ...
@overload
def time_reversed(ecology: Community) -> Community: ...
def time_reversed(ecology: EcologyOrCommunity) -> EcologyOrCommunity:
    """The ecology with birth and death exchanged. Its canonical equation runs backward.

    Its equilibrium is unstable, so simulate it with "paired", which holds N fixed.
    """
    if not _can_be_reversed(resolve(ecology)):
        raise ValueError(
            "Ages, stages, patches and seasons cannot be reversed: exchanging birth and death "
            "there would not turn fitness into its opposite"
        )
    if isinstance(ecology, Ecology):
        return _exchanged(ecology)
    populations = {name: _exchanged(each) for name, each in ecology.populations.items()}
    return ecology.replace(populations=populations)


def _forward(ecology: EcologyOrCommunity) -> EcologyOrCommunity | None:
    populations = ecology.populations if isinstance(ecology, Community) else {"": ecology}
    restored = {
        name: _exchanged(each)
        for name, each in populations.items()
        if _is_reversed(each) and each.exponent == 1
    }
    if not restored or not _can_be_reversed(resolve(ecology)):
        return None
    if isinstance(ecology, Ecology):
        return restored[""]
    return ecology.replace(populations={**populations, **restored})


def forward_resolved(ecology: EcologyOrCommunity) -> ResolvedModel | None:
    """The web with every reversed population turned forward again; None if none is reversed.

    Exchanging birth and death changes only the sign of a growth rate. So both webs have the same
    equilibria, and one that repels in the reversed web can be found as one that attracts in this.
    """
    resolved = resolve(ecology)
    if resolved not in _FORWARD_MODELS:
        forward = _forward(ecology)
        _FORWARD_MODELS[resolved] = None if forward is None else resolve(forward)
    return _FORWARD_MODELS[resolved]
