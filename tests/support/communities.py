"""Small communities that between them have every kind of rate."""

import math

import numpy as np

import ad_mesa as ad
from tests.support.community_oracle import NaiveCommunity, pairs

MUTATION = ad.GaussianMutation(0.25)
UNIT = [ad.Trait("size", (-1, 1), "reflect")]


def spread(n, d=1):
    return np.random.default_rng(n).uniform(-1, 1, (n, d))


def hunters():
    """Two species with different numbers of traits, joined by kernels both ways."""

    def attack(prey, hunter):
        return 0.04 * hunter[1] ** 2 * np.exp(-((prey[0] - hunter[0]) ** 2)) + 0.004

    community = ad.Community(
        {
            "prey": ad.Ecology(
                ad.GaussianKernel(0.7),
                40,
                MUTATION,
                birth=lambda x: 2.5 + x[0],
                mortality=lambda x, risk, everyone: risk + (1.2 + x[0]) * everyone / 200,
                traits=UNIT,
            ),
            "hunter": ad.Ecology(
                birth=lambda y, food, hunters: (1 + food) * 20 / (1 + hunters),
                mortality=lambda y, rivals: 0.5 + rivals**2 / (200 + 100 * y[0]),
                mutation=MUTATION,
                bounds=[(-1, 1), (-1, 1)],
                environment={"rivals": ad.Sum(kernel=ad.GaussianKernel(1.0))},
            ),
        },
        {
            "risk": ad.Sum(over="hunter", kernel=lambda hunter, prey: attack(prey, hunter)),
            "food": ad.Sum(over="prey", kernel=attack),
            "everyone": ad.Sum(),
            "hunters": ad.Sum(over="hunter"),
        },
    )

    def rates(traits, t, levels):
        x, y = traits["prey"], traits["hunter"]
        attacks = 0.04 * y[:, 1] ** 2 * np.exp(-((x - y[:, 0]) ** 2)) + 0.004
        crowding = pairs(lambda a, b: np.exp(-((a - b)[..., 0] ** 2) / 0.98), x, x, same=True)
        rivals = pairs(lambda a, b: np.exp(-((a - b) ** 2).sum(-1) / 2), y, y, same=True)
        everyone = (1.2 + x[:, 0]) * (len(x) + len(y)) / 200
        return {
            ("prey", "birth", "prey"): 2.5 + x[:, 0],
            ("prey", "death"): attacks.sum(axis=1) + everyone + crowding / 40,
            ("hunter", "birth", "hunter"): (1 + attacks.sum(axis=0)) * 20 / (1 + len(y)),
            ("hunter", "death"): 0.5 + rivals**2 / (200 + 100 * y[:, 0]),
        }

    return community, {"prey": spread(40), "hunter": spread(20, 2)}, NaiveCommunity(rates)


def life_cycle():
    """Offspring in another population, transitions both ways, and a sum over two populations."""
    community = ad.Community(
        {
            "young": ad.Ecology(birth=0, mortality=lambda x, shade: 0.1 + shade * np.exp(x[0])),
            "old": ad.Ecology(
                birth=lambda x: 2 - x[0],
                mortality=0.6,
                offspring="young",
                mutation=MUTATION,
                traits=UNIT,
            ),
        },
        {
            "shade": ad.Sum(lambda x: (1.1 + x[0]) / 30, kernel=lambda a, b: a[0] > b[0] - 0.5),
            "bulk": ad.Sum(weight=lambda x: x[0] ** 2, over="old"),
        },
        transitions=[
            ad.Transition("young", "old", lambda x, bulk: (2 + 1.5 * x[0]) / (1 + bulk / 5)),
            ad.Transition("old", "young", 0.4),
        ],
    )

    def rates(traits, t, levels):
        x, y = traits["young"][:, 0], traits["old"][:, 0]
        both = np.concatenate([x, y])
        shade = pairs(lambda a, b: (1.1 + a) / 30 * (a > b - 0.5), both, both, same=True)
        return {
            ("young", "death"): 0.1 + shade[: len(x)] * np.exp(x),
            ("young", "move", "old"): (2 + 1.5 * x) / (1 + (y**2).sum() / 5),
            ("old", "birth", "young"): 2 - y,
            ("old", "death"): np.full(len(y), 0.6),
            ("old", "move", "young"): np.full(len(y), 0.4),
        }

    return community, {"old": spread(40)}, NaiveCommunity(rates)


def weather(opaque=False):
    """Rates that change many times in a generation, with the time and with a resource."""

    def birth(x, sugar, t):
        season = math.sin(40 * t + 2 * x[0])
        return (1.3 + x[0]) * sugar * (1 + (float(f"{season:.17g}") if opaque else season))

    ecology = ad.Ecology(
        birth=birth,
        mortality=lambda x, t, rivals: 0.2 + (1 + math.cos(25 * t)) * rivals / 20,
        mutation=MUTATION,
        traits=UNIT,
        environment={
            "rivals": ad.Sum(kernel=ad.GaussianKernel(1.0)),
            "demand": ad.Sum(weight=lambda x: 1.3 + x[0]),
            "sugar": ad.Resource(lambda sugar, demand: 30 - sugar * (1 + demand), initial=4),
        },
    )

    def flow(traits, start, levels, t):
        loss = 1 + (1.3 + traits[None]).sum()
        return {"sugar": 30 / loss + (levels["sugar"] - 30 / loss) * np.exp(-loss * (t - start))}

    def rates(traits, t, levels):
        x = traits[None][:, 0]
        rivals = pairs(lambda a, b: np.exp(-((a - b) ** 2) / 2), x, x, same=True)
        return {
            (None, "birth", None): (1.3 + x) * levels["sugar"] * (1 + np.sin(40 * t + 2 * x)),
            (None, "death"): 0.2 + (1 + np.cos(25 * t)) * rivals / 20,
        }

    return ecology, spread(25), NaiveCommunity(rates, flow, {"sugar": 4.0}, timed=True)
