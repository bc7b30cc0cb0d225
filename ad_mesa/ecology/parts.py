"""Base classes and argument checks for the immutable parts of a model's description."""

from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike

from ad_mesa.support import checks
from ad_mesa.support.types import Floats


class Part:
    """An immutable part of a description. A running simulation can thus never disagree with it."""

    def _set(self, **attributes: object) -> None:
        self.__dict__.update(attributes)

    def _arguments(self) -> dict[str, Any]:
        """The public attributes, which are the constructor's arguments after checking."""
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(
            f"A {type(self).__name__} cannot be changed. Make a new one, and assign "
            "scheduler.ecology = scheduler.ecology.replace(...)"
        )

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self

    def __setstate__(self, state: dict[str, object]) -> None:
        self._set(**state)
        for value in state.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __repr__(self) -> str:
        arguments = self._arguments().items()
        shown = [f"{name}={_brief(value)}" for name, value in arguments if value is not None]
        return f"{type(self).__name__}({', '.join(shown)})"

    @property
    def dimension(self) -> int | None:
        """The number of traits that the parameters imply, or None if they fit any number."""
        implied = {
            name: len(value) if isinstance(value, np.ndarray) else value.dimension
            for name, value in self._arguments().items()
            if isinstance(value, np.ndarray | Part)
        }
        return common_dimension(implied)


class FrozenDict(dict):
    """A dictionary that refuses every change, for use within a `Part`."""

    def _refuse(self, *arguments: object, **options: object) -> NoReturn:
        raise TypeError("A description cannot be changed. Make a new one with its replace method")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple:
        return FrozenDict, (dict(self),)


def _brief(value: object) -> str:
    if isinstance(value, np.ndarray):
        return repr(value.tolist()) if value.size <= 12 else f"<array of shape {value.shape}>"
    return repr(value)


def common_dimension(implied: dict[str, int | None]) -> int | None:
    """Return the number of traits that the named parameters imply, or raise if they disagree."""
    fixed = {name: d for name, d in implied.items() if d is not None}
    if len(set(fixed.values())) > 1:
        sizes = ", ".join(f"{name} has {d}" for name, d in fixed.items())
        raise ValueError(f"The number of traits must be the same everywhere, but {sizes}")
    return next(iter(fixed.values()), None)


def per_trait(name: str, value: ArrayLike, *, positive: bool = False) -> float | Floats:
    """Return one number for all traits, or a read-only vector with one for each."""
    result = checks.array(name, value, ndim=(0, 1))
    if result.size == 0:
        raise ValueError(f"{name} is empty: give one number, or one for each trait")
    if positive and (result <= 0).any():
        raise ValueError(f"{name} must be above 0, not {result.tolist()}")
    return result if result.ndim else float(result)


def _is_symmetric(matrix: Floats) -> bool:
    """Whether a matrix is symmetric up to rounding, judged relative to each trait's variance."""
    sizes = np.sqrt(abs(np.diag(matrix)))
    return bool(np.all(abs(matrix - matrix.T) <= 1e-9 * np.outer(sizes, sizes)))


class GaussianPart(Part):
    """A part with a Gaussian shape, whose width is given by `sigma` or by `covariance`."""

    sigma: float | Floats | None
    covariance: Floats | None
    _root: float | Floats
    _whitening: float | Floats

    def _set_covariance(
        self, sigma: ArrayLike | None, covariance: ArrayLike | None, may_be_fixed: bool = False
    ) -> None:
        if (sigma is None) == (covariance is None):
            raise ValueError(f"{type(self).__name__} needs either sigma or covariance, not both")
        if sigma is not None:
            root = per_trait("sigma", sigma, positive=True)
            self._set(sigma=root, covariance=None, _root=root, _whitening=1 / root)
            return
        matrix = checks.array("covariance", covariance, ndim=(2,))
        if matrix.shape != matrix.T.shape or not _is_symmetric(matrix):
            raise ValueError(f"covariance must be a symmetric matrix, not {_brief(matrix)}")
        # A fixed trait has a row and column of zeros. It gets unit variance for the factorisation.
        fixed = np.diag(~matrix.any(axis=0) & may_be_fixed)
        try:
            lower = np.linalg.cholesky(matrix + fixed)
        except np.linalg.LinAlgError:
            message = f"covariance must be positive definite, and {_brief(matrix)} is not"
            raise ValueError(message) from None
        self._set(sigma=None, covariance=matrix)
        self._set(_root=lower - fixed, _whitening=np.linalg.inv(lower))

    @property
    def root(self) -> float | Floats:
        """The Cholesky factor L, with covariance = L·Lᵀ. If `sigma` was given, its diagonal."""
        return self._root

    @property
    def whitening(self) -> float | Floats:
        """L⁻¹, which converts a difference in traits to units of standard deviations."""
        return self._whitening

    def _log_gaussian(self, offset: Floats) -> Floats:
        """Return −½ zᵀ·covariance⁻¹·z for each offset z along the last axis."""
        if self.covariance is None:
            whitened = offset * self._whitening
        else:
            whitened = offset @ np.transpose(self._whitening)
        return -0.5 * (whitened * whitened).sum(axis=-1)


def vectors(traits: ArrayLike) -> Floats:
    """Convert to an array with trait vectors along its last axis. A number is one trait."""
    return np.atleast_1d(np.asarray(traits, dtype=np.float64))
