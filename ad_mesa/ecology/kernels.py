"""Kernels α(competitor, focal): the effect of the first individual on the second."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ad_mesa.ecology.functions.user_function import PAIR_STATE, UserFunction
from ad_mesa.ecology.parts import GaussianPart, Part, common_dimension, vectors
from ad_mesa.support import checks
from ad_mesa.support.types import Floats


class GaussianKernel(GaussianPart):
    """α = exp(−½ zᵀ·covariance⁻¹·z) with z = competitor − focal: exp(−z²/2σ²) for one trait.

    Args:
        sigma: The width, for all traits or for each.
        covariance: A full matrix, instead of `sigma`.
    """

    bound = 1.0

    def __init__(self, sigma: ArrayLike | None = None, *, covariance: ArrayLike | None = None):
        self._set_covariance(sigma, covariance)

    def __call__(self, competitor: ArrayLike, focal: ArrayLike) -> Floats:
        return np.exp(self._log_gaussian(vectors(competitor) - vectors(focal)))


class CanonicalKernel(GaussianPart):
    """α = exp(F(competitor)·(competitor − focal)), whose selection gradient is the field F.

    Args:
        a: Quadratic coefficients, (d, d, d): F_i(x) = Σ_j b_ij·x_j + Σ_jk a_ijk·x_j·x_k.
        b: Linear coefficients, (d, d).
        field: Any function F(traits) that returns d numbers, instead of `a` and `b`.
        sigma: If given, α gains the factor exp(−|competitor − focal|²/2σ²), which allows
            branching and leaves the gradient as it is.
    """

    bound = None
    a: Floats | None
    b: Floats | None
    field: UserFunction | None

    def __init__(
        self,
        *,
        a: ArrayLike | None = None,
        b: ArrayLike | None = None,
        field: Callable[..., Any] | None = None,
        sigma: ArrayLike | None = None,
    ):
        if (field is None) == (a is None and b is None):
            raise ValueError("CanonicalKernel needs either coefficients (a, b or both) or a field")
        self._set(a=_coefficients("a", a, 3), b=_coefficients("b", b, 2), field=None)
        if field is not None:
            self._set(field=UserFunction("field", field, takes=("traits",), vector=True))
        if sigma is None:
            self._set(sigma=None, covariance=None)
        else:
            self._set_covariance(sigma, None)
        common_dimension({"the kernel": self.dimension})

    def flow(self, x: Floats) -> Floats:
        """The field F at each trait vector."""
        if self.field is not None:
            return self.field(x)
        flow = np.zeros_like(x) if self.b is None else x @ self.b.T
        if self.a is not None:
            d = len(self.a)
            partial = (x @ self.a.reshape(d * d, d).T).reshape(*x.shape, d)
            flow = flow + (partial * x[..., None, :]).sum(axis=-1)
        return flow

    def __call__(self, competitor: ArrayLike, focal: ArrayLike) -> Floats:
        offset = vectors(competitor) - vectors(focal)
        power = (self.flow(vectors(competitor)) * offset).sum(axis=-1)
        return np.exp(power if self.sigma is None else power + self._log_gaussian(offset))


def _coefficients(name: str, value: ArrayLike | None, axes: int) -> Floats | None:
    if value is None:
        return None
    result = checks.array(name, value, ndim=(axes,))
    if len(set(result.shape)) > 1 or not result.size:
        raise ValueError(f"{name} must have shape ({', '.join('d' * axes)}), not {result.shape}")
    return result


class Kernel(Part):
    """A kernel of your own.

    Args:
        function: `function(competitor, focal)`, on two 1-D arrays, returning one number. It
            may go on to ask for `age`, `other_age`, `position` and `other_position`.
            Any Python; it is compiled, if it can be, when a simulation starts.
        bound: A promise that 0 ≤ α ≤ bound everywhere, for the rare kernel whose bound cannot be
            derived. A value outside it stops the run with an error.
    """

    function: UserFunction
    bound: float | None

    def __init__(self, function: Callable[..., Any], bound: float | None = None):
        self._set(
            function=UserFunction(
                "kernel", function, takes=("competitor", "focal"), state_names=PAIR_STATE
            ),
            bound=None if bound is None else checks.positive("bound", bound),
        )

    def __call__(self, competitor: ArrayLike, focal: ArrayLike, **senses: Any) -> Floats:
        return self.function(competitor, focal, **senses)


AnyKernel = GaussianKernel | CanonicalKernel | Kernel


def checked_kernel(role: str, value: Any) -> AnyKernel | None:
    """A kernel, made from a function if need be; or None."""
    if isinstance(value, AnyKernel | None):
        return value
    if isinstance(value, Part | type) or not callable(value):
        raise TypeError(
            f"{role} must be a kernel such as GaussianKernel(sigma=1), or a function "
            f"f(competitor, focal), not {value!r}"
        )
    return Kernel(value)
