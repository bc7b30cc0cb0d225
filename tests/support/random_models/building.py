"""Make the library's objects from a recipe, as a user would write them."""

import numpy as np

import ad_mesa as ad
from tests.support.random_models.recipes import BOUNDS, Bell, function_of


def _shape(given):
    if isinstance(given, Bell):
        kind = ad.GaussianCapacity if given.power == 2 else ad.QuarticCapacity
        return kind(given.height, given.width)
    return function_of(given, "x")[0] if isinstance(given, str) else given


def _kernel(given, vectors=("other", "x")):
    if given is None:
        return None
    if given.text:
        return ad.Kernel(function_of(given.text, *vectors)[0], given.bound)
    if given.flow:
        return ad.CanonicalKernel(b=given.flow, sigma=np.sqrt(np.diag(given.covariance)))
    covariance = np.array(given.covariance)
    if np.count_nonzero(covariance) == len(covariance):
        return ad.GaussianKernel(np.sqrt(np.diag(covariance)))
    return ad.GaussianKernel(covariance=covariance)


def _mutation(kind, size, probability):
    kinds = {"uniform": ad.UniformMutation, "gaussian": ad.GaussianMutation}
    return kinds[kind](_shape(size), probability=_shape(probability))


def _sex(sex):
    preference = _kernel(sex.preference, ("x", "other"))
    if sex.loci:
        return ad.Sexual(sex.loci, 0.02, preference=preference)
    return ad.Sexual(segregation=0.15, preference=preference)


def _space(recipe, population):
    return ad.Space(
        *recipe.space,
        interaction=population.interaction,
        dispersal=population.dispersal,
        move_rate=population.move_rate,
        move=0.07 if population.move_rate else 0.0,
    )


def _ecology(recipe, population, **more):
    traits = [ad.Trait(f"z{k}", BOUNDS, recipe.edge or "clip") for k in range(population.d)]
    return ad.Ecology(
        competition=_kernel(population.competition),
        capacity=_shape(population.capacity),
        mutation=population.mutation and _mutation(*population.mutation),
        birth=_shape(population.birth),
        mortality=_shape(population.mortality),
        birth_kernel=_kernel(population.birth_kernel),
        exponent=population.exponent,
        traits=traits if recipe.edge else [each.name for each in traits],
        offspring=population.offspring,
        max_age=population.max_age,
        space=recipe.space and _space(recipe, population),
        reproduction=population.sex and _sex(population.sex),
        **more,
    )


def ecology_of(recipe):
    """An `Ecology` or a `Community`."""
    is_alone = None in recipe.populations
    environment = {
        key: ad.Sum(
            _shape(each.weight), kernel=_kernel(each.kernel), over=None if is_alone else each.over
        )
        for key, each in recipe.sums.items()
    }
    for key, text in recipe.resources.items():
        environment[key] = ad.Resource(function_of(text)[0], initial=1.0)
    if is_alone:
        return _ecology(recipe, recipe.populations[None], environment=environment or None)
    return ad.Community(
        {name: _ecology(recipe, each) for name, each in recipe.populations.items()},
        environment,
        transitions=[ad.Transition(a, b, _shape(rate)) for a, b, rate in recipe.transitions],
    )


def newcomers(recipe, sizes, rng):
    """The traits of so many for each population, and the keywords that go with them."""
    traits, ages = {}, {}
    for name, size in sizes.items():
        population = recipe.populations[name]
        traits[name] = 0.3 + recipe.spread * rng.uniform(-1, 1, (size, population.d))
        ages[name] = rng.random(size) * (population.max_age or recipe.unit)
    if None in sizes:
        traits, ages = traits[None], ages[None]
    return traits, {"ages": ages} if recipe.has_ages and rng.random() < 0.7 else {}


def model_of(recipe):
    """Its founders, like all else about it, follow from the recipe's seed."""
    sizes = {name: each.size for name, each in recipe.populations.items()}
    traits, keywords = newcomers(recipe, sizes, np.random.default_rng(recipe.seed))
    return ad.EvolutionModel(
        ecology_of(recipe),
        traits,
        rng=recipe.seed,
        record_individuals=False,
        **keywords,
        **recipe.options,
    )
