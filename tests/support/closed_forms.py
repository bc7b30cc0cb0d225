"""Comparing the theory's answers with closed forms, and the models that have them."""

import numpy as np

import ad_mesa as ad
from ad_mesa import models


def close(actual, expected, tolerance=1e-6):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)


def only(table):
    assert len(table) == 1, table
    return table.iloc[0]


AROUND = {"prey": [(0.1, 0.9)], "predator": [(0.1, 0.9)]}
STEP = ad.GaussianMutation(0.01)


def red_queen(harvest):
    return models.RedQueen(harvest=harvest, area=1).ecology
