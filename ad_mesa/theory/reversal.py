"""Time reversal: ecologies with birth and death exchanged."""

import weakref
from typing import TypeVar, cast

from ad_mesa.ecology import REVERSED, Community, Ecology, ResolvedModel, resolve
from ad_mesa.theory.residents import AnyEcology

_Model = TypeVar("_Model", bound=AnyEcology)
_FORWARD_MODELS = weakref.WeakKeyDictionary[ResolvedModel, ResolvedModel | None]()


def _can_be_reversed(resolved: ResolvedModel) -> bool:
    has_stages = len(resolved.species) < len(resolved.members)
    return not (resolved.reads_time or resolved.state_layout.has_age or has_stages)


def _exchanged(ecology: Ecology) -> Ecology:
    if ecology.exponent != 1:
        raise ValueError(
            f"Only exponent 1 can be reversed, not {ecology.exponent:g}: births have none"
        )
    rates = {"birth": ecology.mortality, "mortality": ecology.birth}
    kernels = {"competition": ecology.birth_kernel, "birth_kernel": ecology.competition}
    exchanged = ecology.replace(**rates, **kernels)
    if REVERSED not in vars(ecology):
        vars(exchanged)[REVERSED] = True
    return exchanged


def time_reversed(ecology: _Model) -> _Model:
    """The ecology with birth and death exchanged, whose canonical equation runs backward.

    Its equilibrium is unstable, so simulate it with the algorithm "paired", which holds N fixed.

    Args:
        ecology: An `Ecology` or a `Community`, with exponent 1, and without ages, stages, patches
            or seasons.

    Examples:
        >>> from ad_mesa import Ecology, GaussianCapacity, GaussianKernel, theory
        >>> ecology = Ecology(GaussianKernel(0.5), GaussianCapacity(1000, 1.0))
        >>> float(round(theory.selection_gradient(ecology, 0.4), 6))
        -0.4
        >>> float(round(theory.selection_gradient(theory.time_reversed(ecology), 0.4), 6))
        0.4
    """
    if not _can_be_reversed(resolve(ecology)):
        raise ValueError(
            "Ages, stages, patches and seasons cannot be reversed: exchanging birth and death "
            "there would not turn fitness into its opposite"
        )
    if isinstance(ecology, Ecology):
        return cast(_Model, _exchanged(ecology))
    populations = {name: _exchanged(each) for name, each in ecology.populations.items()}
    return cast(_Model, ecology.replace(populations=populations))


def _forward(ecology: AnyEcology) -> ResolvedModel | None:
    populations = ecology.populations if isinstance(ecology, Community) else {"": ecology}
    names = [k for k, each in populations.items() if REVERSED in vars(each) and each.exponent == 1]
    restored = {name: _exchanged(populations[name]) for name in names}
    if not restored or not _can_be_reversed(resolve(ecology)):
        return None
    if isinstance(ecology, Ecology):
        return resolve(restored[""])
    return resolve(ecology.replace(populations={**populations, **restored}))


def forward_resolved(ecology: AnyEcology) -> ResolvedModel | None:
    """The model with every reversed population turned forward again; None if none is reversed.

    Exchanging birth and death changes only the sign of a growth rate. So both models have the same
    equilibria, and one that repels in the reversed model can be found as an attractor of this one.
    """
    resolved = resolve(ecology)
    if resolved not in _FORWARD_MODELS:
        _FORWARD_MODELS[resolved] = _forward(ecology)
    return _FORWARD_MODELS[resolved]
