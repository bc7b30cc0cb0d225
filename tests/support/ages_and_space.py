"""A community with ages and positions."""

import functools
import math

import numpy as np

import ad_mesa as ad


def closeness(positions, sd, size, wraps):
    return _closeness(positions.tobytes(), sd, size, wraps)


@functools.lru_cache(4)
def _closeness(places, sd, size, wraps):
    """[j, i]: the Gaussian of distance, over every image of j that is within 4 sd of i."""
    positions = np.frombuffer(places).reshape(-1, len(size))
    shifts = [[-k, 0, k] if wrap else [0] for k, wrap in zip(size, wraps, strict=True)]
    total = 0
    for shift in np.stack(np.meshgrid(*shifts), -1).reshape(-1, len(size)):
        r = np.linalg.norm(positions[:, None] + shift - positions, axis=-1) / sd
        total = total + np.exp(-(r**2) / 2) * (r <= 4)
    whole = 2 * math.pi * sd**2 * (1 - math.exp(-8)) if len(size) == 2 else sd * 2.50647
    return total / whole * (1 - np.eye(len(positions)))


def meadow():
    """Seeds and plants, with ages, and each with its own reach."""
    near, far = (ad.Space((1, 1), interaction=sd, dispersal=0.1) for sd in (0.05, 0.2))
    seed = ad.Ecology(birth=0, mortality=lambda x, shade: shade / 25, max_age=1.5, space=near)
    plant = ad.Ecology(
        birth=3, mortality=lambda x, shade: shade / 12, offspring="seed", max_age=3, space=far
    )
    shade = ad.Sum(over="plant", kernel=lambda other, x, other_age: other_age / 2)
    community = ad.Community(
        {"seed": seed, "plant": plant},
        {"shade": shade},
        transitions=[ad.Transition("seed", "plant", lambda x, age: 2 * age)],
    )

    def rates(x, ages, positions, homes):
        shades = [
            (homes * ages / 2) @ closeness(positions, sd, (1, 1), (1, 1)) for sd in (0.05, 0.2)
        ]
        death = np.where(homes, shades[1] / 12, shades[0] / 25)
        return {"birth": 3.0 * homes, "death": death, "passage": 2 * ages * (1 - homes)}

    return community, {"plant": [0.0] * 30}, rates
