import numpy as np

from ad_mesa.engine.simd import elementary, randomness
from ad_mesa.engine.simd.lanes import WIDTH, load, store
from ad_mesa.engine.simd.pointers import at
from ad_mesa.support.compiling import compile_entry


def on_lanes_and_numbers(function, x):
    @compile_entry
    def apply(x, wide, narrow):
        for i in range(0, len(x), WIDTH):
            store(at(wide, 0), i, function(load(at(x, 0), i)))
        for i in range(len(x)):
            narrow[i] = function(x[i])

    wide, narrow = np.zeros((2, len(x)))
    apply(x, wide, narrow)
    np.testing.assert_array_equal(wide, narrow)
    return wide


def test_exp_halved_and_log_are_accurate_to_rounding():
    x = np.random.default_rng(0).uniform(-700, 700, 4096 * WIDTH)
    np.testing.assert_allclose(on_lanes_and_numbers(elementary.exp, x), np.exp(x), rtol=7e-16)
    np.testing.assert_allclose(on_lanes_and_numbers(elementary.exp2_minus, x), 2.0**-x, rtol=7e-16)
    y = np.concatenate([np.exp(x), 1 + x / 1e3, 1 + x / 1e12])
    np.testing.assert_allclose(on_lanes_and_numbers(elementary.log, y), np.log(y), rtol=9e-16)


def test_exp_at_its_edges():
    x = np.resize([0.0, -1e300, -np.inf, 710.0, np.inf, np.nan], WIDTH)
    expected = np.resize([1.0, 0.0, 0.0, np.inf, np.inf, np.nan], WIDTH)
    np.testing.assert_array_equal(on_lanes_and_numbers(elementary.exp, x), expected)


def test_random_streams_are_numpys_sfc64():
    @compile_entry
    def draw(single, streams, out):
        for row in range(len(out)):
            out[row, 0] = randomness.uniform(at(single, 0))
            store(at(out, row), 1, randomness.uniform_lanes(at(streams, 0)))

    state, out = randomness.new_streams(7), np.zeros((50, 1 + WIDTH))
    draw(state[:, 0].copy(), state[:, 1:].flatten().view(np.float64), out)
    for column, child in zip(out.T, np.random.SeedSequence(7).spawn(1 + WIDTH), strict=True):
        expected = np.random.Generator(np.random.SFC64(child)).random(50)
        np.testing.assert_allclose(column, expected, rtol=0, atol=2.0**-52)
