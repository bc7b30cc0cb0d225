"""Generated models agree with the plain oracle, and keep their indexes right. See random_models."""

import pytest

from tests.support.random_models.checking import assert_pooled, check
from tests.support.random_models.drawing import THEMES, draw

QUICK = 3 * len(THEMES)
THOUSAND = 1000
BATCH = 50
PATHS = {"thinning", "bins", "cells", "partition", "cache", "mesh", "order of age"}
PATHS |= {"bracketed sums", "own bounds"}
PATHS |= {"gillespie", "max-death", "paired"}


def checked(seeds):
    findings = []
    for seed in seeds:
        try:
            findings.append(check(draw(seed)))
        except Exception as error:
            error.add_note(f"To look at this model: python -m tests.support.random_models {seed}")
            raise
    assert_pooled(findings)
    return set().union(*(each.paths for each in findings))


def test_a_few_dozen_models_pass_and_take_every_path():
    assert checked(range(QUICK)) >= PATHS


@pytest.mark.long
@pytest.mark.parametrize("first", range(QUICK, QUICK + THOUSAND, BATCH))
def test_a_thousand_more_pass(first):
    assert "thinning" in checked(range(first, first + BATCH))
