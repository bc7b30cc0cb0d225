"""Small sexual populations."""

import mesa

import ad_mesa as ad


def neutral(sex, n, **more):
    """About n individuals, each with one birth and one death in unit time."""
    return ad.Ecology(
        mortality=lambda x, crowd: crowd / n,
        environment={"crowd": ad.Sum()},
        reproduction=sex,
        **more,
    )


def scheduler_of(ecology, traits, seed=0, **options):
    return ad.EventScheduler(mesa.Model(rng=seed), ecology, traits, **options)


def meadow():
    """Seeds and plants in space, with ages and loci, beside a clonal weed."""
    sex = ad.Sexual([3, 40], 0.01, preference=lambda m, f, other_age: other_age * (1 + f[0]))
    space = ad.Space(interaction=0.1, dispersal=0.1)
    plant = ad.Ecology(
        ad.GaussianKernel(1), 80, birth=3, max_age=4, offspring="seed", bounds=(0, 1), space=space
    )
    community = ad.Community(
        {
            "weed": ad.Ecology(ad.GaussianKernel(1), 30, ad.GaussianMutation(0.1)),
            "seed": ad.Ecology(birth=0, mortality=1),
            "plant": plant.replace(reproduction=sex),
        },
        transitions=[ad.Transition("seed", "plant", 2)],
    )
    return community, {"weed": [0.0] * 30, "plant": [[0.5, 0.5]] * 80}
