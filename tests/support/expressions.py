"""Hypothesis strategies for formulas, and for boxes of traits over which to bound them."""

import math

import numpy as np
import scipy.special
from hypothesis import strategies as st

import ad_mesa as ad
from ad_mesa.compiler.intervals.programs import IntervalPrograms
from ad_mesa.engine.environment.enclosures import enclose
from ad_mesa.engine.simd.jit import entry
from ad_mesa.engine.simd.pointers import at

UNARY = """
    -{} abs({}) {}**2 {}**3 {}**-1 {}**-2 abs({})**1.7 {}**0.5 2.0**{} np.exp({}) np.log({})
    np.log1p({}) np.expm1({}) np.sin({}) np.cos({}) np.tan({}) np.tanh({}) np.cosh({}) np.sinh({})
    np.arctan({}) np.arcsin({}) np.arccos({}) np.floor({}) np.rint({}) np.sign({}) np.cbrt({})
    special.erf({}) special.expit({}) special.gammaln({}) special.gamma({}) np.clip({},-0.5,1)
    np.interp({},[-1,0,2],[3,0,1]) {0}*{0} {0}*np.exp(-{0}) -{0}*{0}/3
    {}%0.7 np.sinc({}) {}//0.3
""".split()  # noqa: SIM905
BINARY = """
    {}+{} {}-{} {}*{} {}/{} {}**{} {}%{} np.maximum({},{}) max({},{}) min({},{})
    {0}/({0}+{1}) {0}*{1}/({1}+1)
""".split()  # noqa: SIM905
CONDITIONS = ["{}<{}", "{}>={}", "{}=={}", "abs({})/2<={}", "{}**2-1>{}", "-1<{}<{}", "not {}<{}"]
LEAVES = ["a[0]", "b[0]", "a[1]", "b[1]", "(a[0]-b[0])", "(a[0]-b[0])"]


def combined(forms, *parts):
    return st.builds(
        lambda form, *texts: f"({form.format(*texts)})", st.sampled_from(forms), *parts
    )


def expressions_of(leaves):
    def extended(inner):
        choices = combined(["{} if {} else {}"], inner, combined(CONDITIONS, inner, inner), inner)
        return st.one_of(combined(UNARY, inner), combined(BINARY, inner, inner), choices)

    return st.recursive(st.sampled_from(leaves), extended, max_leaves=10)


expressions = expressions_of(LEAVES)
boxes = st.tuples(
    st.lists(st.sampled_from([-3.0, -1.0, -0.1, 0.0, 0.5, 2.0]), min_size=2, max_size=2),
    st.lists(st.sampled_from([0.0, 1e-3, 0.5, 1.0, 4.0]), min_size=2, max_size=2),
)


def function_of(text):
    scope = {"np": np, "math": math, "special": scipy.special, "__name__": __name__}
    return ad.Kernel(eval(f"lambda a, b: {text}", scope)).function


def pairs_in(low, high, count=300):
    """Sample pairs of traits at corners, on round numbers, at equal traits and at random."""
    shares = np.random.default_rng(0).random((2, count, len(low)))
    shares[:, ::3] = np.round(shares[:, ::3] * 4) / 4
    shares[1, ::5] = shares[0, ::5]
    return np.clip(low + shares * (high - low), low, high)


@entry
def _run_program(steps, intervals, box):
    bracket = at(box, 0), at(box, 1)
    enclose(at(steps, 0), 0, len(steps), at(intervals, 0), bracket, bracket)


def engine_interval(expression, box):
    """The two ends that the engine finds, for a row of low inputs and a row of high ones."""
    programs = IntervalPrograms()
    programs.program_for(expression)
    intervals = np.zeros(2 * len(programs))
    _run_program(programs.table(), intervals, np.array(box, float))
    return intervals[-2:]
