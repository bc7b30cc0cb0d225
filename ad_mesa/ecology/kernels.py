"""Kernels α(competitor, focal), which give the effect of the first individual on the second."""

import numpy as np
from numpy.typing import ArrayLike

from ad_mesa.ecology.functions.user_function import PAIR_STATE, PythonFunction, UserFunction
from ad_mesa.ecology.parts import GaussianPart, Part, common_dimension, vectors
from ad_mesa.support import checks
from ad_mesa.support.types import Floats


class GaussianKernel(GaussianPart):
    """A symmetric kernel under which similar individuals compete most strongly.

    α = exp(−½ zᵀ·covariance⁻¹·z) with z = competitor − focal. For one trait this is exp(−z²/2σ²).
    Give either `sigma` or `covariance`.

    Args:
        sigma: The width: one number for all traits, or one for each.
        covariance: A positive definite (d, d) matrix, for widths that are not along the axes.

    Examples:
        >>> import ad_mesa as ad
        >>> kernel = ad.GaussianKernel(sigma=0.5)
        >>> kernel([[0.0], [0.5], [1.0]], [0.0]).round(3).tolist()
        [1.0, 0.607, 0.135]
    """

    bound = 1.0

    def __init__(self, sigma: ArrayLike | None = None, *, covariance: ArrayLike | None = None):
        self._set_covariance(sigma, covariance)

    def __call__(self, competitor: ArrayLike, focal: ArrayLike) -> Floats:
        """Return α for each pair of trait vectors.

        Args:
            competitor, focal: Trait vectors along the last axis. The other axes broadcast.
        """
        return np.exp(self._log_gaussian(vectors(competitor) - vectors(focal)))


class CanonicalKernel(GaussianPart):
    """An asymmetric kernel that produces a chosen selection gradient F.

    α = exp(F(competitor)·(competitor − focal)). Give either the coefficients of a polynomial F
    (`a`, `b` or both), or any function as `field`.

    Args:
        a: The quadratic coefficients, of shape (d, d, d), in
            F_i(x) = Σ_j b_ij·x_j + Σ_jk a_ijk·x_j·x_k.
        b: The linear coefficients, of shape (d, d).
        field: A function `F(traits)` that returns d numbers.
        sigma: If given, α gains the factor exp(−|competitor − focal|²/2σ²), which allows
            branching and leaves the selection gradient unchanged.

    Examples:
        >>> import numpy as np
        >>> import ad_mesa as ad
        >>> rotation = ad.CanonicalKernel(b=[[0, -1], [1, 0]])
        >>> rotation.flow(np.array([1.0, 2.0])).tolist()
        [-2.0, 1.0]
        >>> round(float(rotation([1.0, 2.0], [1.0, 3.0])), 3)  # a step along F eases competition
        0.368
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
        field: PythonFunction | None = None,
        sigma: ArrayLike | None = None,
    ):
        if (field is None) == (a is None and b is None):
            raise ValueError("CanonicalKernel needs either coefficients (a, b or both) or a field")
        self._set(a=_coefficients("a", a, 3), b=_coefficients("b", b, 2))
        self._set(field=None if field is None else UserFunction("field", field, vector=True))
        if sigma is None:
            self._set(sigma=None, covariance=None)
        else:
            self._set_covariance(sigma, None)
        common_dimension({"the kernel": self.dimension})

    def flow(self, x: Floats) -> Floats:
        """Return the selection gradient F at each trait vector.

        Args:
            x: Trait vectors along the last axis.
        """
        if self.field is not None:
            return self.field(x)
        flow = np.zeros_like(x) if self.b is None else x @ self.b.T
        if self.a is not None:
            d = len(self.a)
            partial = (x @ self.a.reshape(d * d, d).T).reshape(*x.shape, d)
            flow = flow + (partial * x[..., None, :]).sum(axis=-1)
        return flow

    def __call__(self, competitor: ArrayLike, focal: ArrayLike) -> Floats:
        """Return α for each pair of trait vectors.

        Args:
            competitor, focal: Trait vectors along the last axis. The other axes broadcast.
        """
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
    """A kernel that you write as a Python function.

    Wherever a kernel is expected, a plain function will do. Use this class to declare a `bound`,
    or to evaluate the function on whole arrays.

    Args:
        function: `function(competitor, focal)` takes two 1-D arrays of traits and returns one
            number. It may go on to ask for `age`, `other_age`, `position` and `other_position`.
            It may be any Python, and is compiled, if possible, when a simulation starts.
        bound: A promise that 0 ≤ α ≤ bound everywhere, for the rare kernel whose bound cannot be
            derived. A value outside that range stops the run with an error.

    Examples:
        >>> import ad_mesa as ad
        >>> def larger_wins(competitor, focal):
        ...     return competitor[0] / (competitor[0] + focal[0])
        >>> kernel = ad.Kernel(larger_wins, bound=1)
        >>> kernel([[1.0], [3.0]], [1.0]).tolist()
        [0.5, 0.75]
    """

    function: UserFunction
    bound: float | None

    def __init__(self, function: PythonFunction, bound: float | None = None):
        takes = ("competitor", "focal")
        self._set(function=UserFunction("kernel", function, takes=takes, state_names=PAIR_STATE))
        self._set(bound=None if bound is None else checks.positive("bound", bound))

    def __call__(self, competitor: ArrayLike, focal: ArrayLike, **senses: ArrayLike) -> Floats:
        """Return α for each pair of trait vectors.

        Args:
            competitor, focal: Trait vectors along the last axis. The other axes broadcast.
            **senses: The ages and positions that the function asks for, by name.
        """
        return self.function(competitor, focal, **senses)


AnyKernel = GaussianKernel | CanonicalKernel | Kernel


def checked_kernel(role: str, value: PythonFunction | None) -> AnyKernel | None:
    """Check an optional kernel, and wrap a plain function in a `Kernel`."""
    if isinstance(value, AnyKernel | None):
        return value
    if isinstance(value, Part | type) or not callable(value):
        raise TypeError(
            f"{role} must be a kernel such as GaussianKernel(sigma=1), or a function "
            f"f(competitor, focal), not {value!r}"
        )
    return Kernel(value)
