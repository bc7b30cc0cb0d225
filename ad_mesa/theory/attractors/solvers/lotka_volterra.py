"""The equilibrium numbers of phenotypes whose rates read only traits and kernels."""

import copy

import numpy as np
import scipy

from ad_mesa.ecology import Ecology, value_of
from ad_mesa.ecology.rates import rate_formula
from ad_mesa.support.progress import Heartbeat
from ad_mesa.support.types import Booleans, Floats
from ad_mesa.theory.errors import Cycling, NoEquilibrium, Unsolved

_INVADING = 1e-10  # the least growth rate, as a share of the turnover, that is more than rounding
_MAX_STEPS = 4000  # of the ODE solver, between two attempts to jump to the equilibrium
_TINY = 1e-100  # a capacity below this counts as zero, since ratios with it would overflow


class LotkaVolterra:
    """The generalised Lotka–Volterra dynamics of k phenotypes.

    With u = n/capacity, phenotype i grows per head at the rate `rates_i + (facilitation·u)_i −
    (competition·u)_i^m`.

    Attributes:
        rates: Each phenotype's birth rate minus its mortality.
        turnover: The greatest sum of birth rate and mortality.
    """

    def __init__(self, ecology: Ecology, traits: Floats):
        self.traits = traits
        self.m = ecology.exponent
        self.capacity = value_of(ecology.capacity, traits)
        births, deaths = (value_of(f, traits) for f in (ecology.birth, ecology.mortality))
        if not (np.all(self.capacity > _TINY) and np.all(births >= 0) and np.all(deaths >= 0)):
            fault = "the capacity is not positive, or birth or mortality is negative or NaN"
            raise NoEquilibrium(f"At {traits.tolist()} {fault}")
        self.rates = births - deaths
        self.turnover = float(np.max(births + deaths))
        ratios = self.capacity / self.capacity[:, None]
        self.facilitation, self.competition = (
            0 * ratios if kernel is None else kernel(traits[None], traits[:, None]) * ratios
            for kernel in (ecology.birth_kernel, ecology.competition)
        )
        if not np.isfinite([self.facilitation, self.competition]).all():
            raise NoEquilibrium(f"A kernel is not finite among {traits.tolist()}")

    def _growth(self, u: Floats) -> Floats:
        losses = rate_formula(0.0, self.competition @ u, self.m, signed=True)
        return self.rates + self.facilitation @ u - losses

    def _growth_jacobian(self, u: Floats) -> Floats:
        steepness = self.m * np.maximum(abs(self.competition @ u), 1e-300) ** (self.m - 1)
        return self.facilitation - steepness[:, None] * self.competition

    def _does_not_grow(self, jacobian: Floats) -> bool:
        """Whether no eigenvalue has a real part that is positive by more than rounding."""
        fastest = np.linalg.eigvals(jacobian).real.max(initial=0)
        return bool(fastest <= 1e-12 * (self.turnover + abs(jacobian).max(initial=0)))

    def is_stable(self, numbers: Floats) -> bool:
        """Whether small disturbances of these numbers die away, or at least do not grow."""
        u = numbers / self.capacity
        matrix = u[:, None] * self._growth_jacobian(u) + np.diag(self._growth(u))
        return self._does_not_grow(matrix)

    def equilibrium(self, guess: Floats | None = None) -> Floats:
        """Each phenotype's number at a stable equilibrium; 0 for one that cannot persist.

        Args:
            guess: The numbers of similar residents. Of several equilibria, one near it is found.
        """
        with np.errstate(all="ignore"):
            if len(self.rates) == 1:
                return self.capacity * self._lone_equilibrium(0)
            if guess is not None and (near := self._active_set(guess / self.capacity)) is not None:
                return self.capacity * near
            return self.capacity * self._joint_equilibrium()

    def _lone_equilibrium(self, i: int) -> float:
        """The u of phenotype i when it lives alone."""
        r = self.rates[i]
        gain = self.facilitation[i, i]
        loss = self.competition[i, i]
        m = self.m
        if m == 1 or loss == 0:
            if np.isclose(gain, loss, rtol=1e-13, atol=0):
                u = 1.0 if r == 0 else np.sign(r) * np.inf  # with no regulation, take N = K
            else:
                u = r / (loss - gain) if r < 0 or loss > gain else np.inf
        elif gain == 0:
            u = max(r, 0) ** (1 / m) / loss if loss > 0 else np.inf
        else:
            u = self._root(r, gain / loss) / loss if loss > 0 else np.inf
        if u == np.inf:
            raise NoEquilibrium(f"A population at {self.traits[i].tolist()} grows without limit")
        return max(u, 0.0)

    def _root(self, r: float, gain: float) -> float:
        """The stable root of r + gain·v − vᵐ."""

        def growth(v: float) -> float:
            return r + gain * v - np.float64(v) ** self.m

        turning_point = (gain / self.m) ** (1 / (self.m - 1)) if gain > 0 else 0.0
        low, high = (turning_point, np.inf) if self.m > 1 or gain < 0 else (0.0, turning_point)
        if growth(low) <= 0:
            return 0.0
        if high == np.inf:
            high = max(low, 1.0)
            factor = 2 ** min(1.0, 100 / self.m)
            while growth(high) > 0:
                high *= factor
        elif growth(high) > 0:
            return np.inf
        return scipy.optimize.brentq(growth, low, high, xtol=1e-300, rtol=1e-15, maxiter=2000)

    def _newton(self, u: Floats, present: Booleans) -> Floats | None:
        """Solve for zero growth of the phenotypes that are `present`. Numbers may be negative."""
        u = np.where(present, u, 0.0)
        block = np.ix_(present, present)
        for _ in range(50):
            growth = self._growth(u)[present]
            matrix = self._growth_jacobian(u)[block]
            if not np.isfinite(matrix).all() or not np.isfinite(growth).all():
                return None
            # Least squares, since identical phenotypes make the matrix singular.
            change = np.linalg.lstsq(matrix, growth, rcond=1e-14)[0]
            u[present] -= change
            at_rounding = abs(growth).max(initial=0) <= 1e-14 * self._scale(u)
            if at_rounding or abs(change).max(initial=0) <= 1e-13 * abs(u).max():
                break
        return u

    def _scale(self, u: Floats) -> float:
        """The size of the terms that make up a growth rate."""
        return self.m * (self.turnover + abs(self.facilitation @ u).max())

    def _is_saturated(self, u: Floats) -> bool:
        """Whether u is a stable equilibrium that no absent phenotype can invade."""
        present = u > 0
        growth = self._growth(u)
        scale = self._scale(u)
        if (u < 0).any() or not abs(growth[present]).max(initial=0) <= 1e-12 * scale:
            return False
        if growth[~present].max(initial=0) > _INVADING * scale:
            return False
        matrix = u[present, None] * self._growth_jacobian(u)[np.ix_(present, present)]
        return self._does_not_grow(matrix)

    def _active_set(self, u: Floats) -> Floats | None:
        """Find a saturated equilibrium near u, by removing losers and adding invaders one by one.

        This is the active-set method of Lawson and Hanson (1974). For a symmetric, positive
        definite kernel it finds the unique such equilibrium from any start.
        """
        present = u > 0
        for _ in range(20 + 10 * len(u)):
            target = self._newton(u, present)
            if target is None:
                return None
            falling = present & (target <= 0)
            if falling.any():  # go toward the target until the first is lost
                shares = np.where(falling, u / (u - target), np.inf)
                lost = shares.argmin()
                u = np.maximum(u + shares[lost] * (target - u), 0)
                u[lost] = 0
                present[lost] = False
                continue
            u = target
            growth = self._growth(u)
            tolerance = _INVADING * self._scale(u)
            if present.any() and abs(growth[present]).max() > tolerance:
                lost = np.where(present, growth, np.inf).argmin()  # they cannot all coexist
                u[lost] = 0
                present[lost] = False
                continue
            invader = np.where(present, -np.inf, growth).argmax()
            if present[invader] or growth[invader] <= tolerance:
                return u if self._is_saturated(u) else None
            present[invader] = True
            u[invader] = 1e-9 * (u.max() or 1.0)
        return None

    def has_unique_equilibrium(self) -> bool:
        """True if competition is symmetric and positive definite, and nothing else regulates."""
        alpha = self.competition * self.capacity[:, None] / self.capacity
        if self.facilitation.any() or not np.allclose(alpha, alpha.T, rtol=1e-12, atol=0):
            return False
        return bool(np.linalg.eigvalsh(alpha).min() >= -1e-12 * len(alpha) * abs(alpha).max())

    def _with_exponent_one(self) -> "LotkaVolterra":
        """A linear community with the same equilibria, if there is no birth kernel."""
        linear = copy.copy(self)
        linear.rates = np.sign(self.rates) * abs(self.rates) ** (1 / self.m)
        linear.turnover = float(abs(linear.rates).max())
        linear.m = 1
        return linear

    def _joint_equilibrium(self) -> Floats:
        """The u of several phenotypes. Quick methods are tried first, and integration last."""
        alone = np.array([self._lone_equilibrium(i) for i in range(len(self.rates))])
        u = np.where(alone > 0, alone, 1e-3) / len(alone)
        load = self.competition @ u
        if load.max() > 0 and alone.max() > 0:  # start at a sensible load, as a large m demands
            u *= (np.diag(self.competition) * alone).max() / load.max()
        everyone = self._newton(u, u > 0)
        if everyone is not None and everyone.all() and self._is_saturated(everyone):
            return everyone
        if self.has_unique_equilibrium():
            best = np.arange(len(u)) == (alone * self.capacity).argmax()
            end = LotkaVolterra._active_set(self._with_exponent_one(), alone * best)
            if end is not None:
                return end
        if len(u) == 2:  # one excludes the other, and usually it is clear which
            ends = [each for each in np.diag(alone) if self._is_saturated(each)]
            if len(ends) == 1:
                return ends[0]
        tilt = np.linspace(1e-3, 0, len(u))  # equal numbers could stay balanced on a saddle
        return self._integrate_to_rest(np.log(u) + tilt)

    def _integrate_to_rest(self, logs: Floats) -> Floats:
        """Integrate the dynamics from these logarithms of u, until it is clear who persists."""
        floor = logs.min() - 100

        def immigration(logs: Floats) -> Floats:
            """A tiny inflow of each phenotype, so that one that was excluded can come back."""
            return self.turnover * np.logaddexp(0, floor - logs)

        def growth(_: float, logs: Floats) -> Floats:
            return self._growth(np.exp(np.minimum(logs, 300))) + immigration(logs)

        def jacobian(_: float, logs: Floats) -> Floats:
            u = np.exp(np.minimum(logs, 300))
            damping = self.turnover * scipy.special.expit(floor - logs)
            return np.nan_to_num(self._growth_jacobian(u) * u) - np.diag(damping)

        heartbeat = Heartbeat("an equilibrium, by ecological time")
        spans = 10.0 ** np.array([3, 4, 5, 6, 8, 10, 12]) / (self.turnover or 1.0)
        reversals = np.zeros(len(logs), int)
        for span in spans:
            # Not LSODA, which is not re-entrant in every SciPy that we support.
            solver = scipy.integrate.BDF(growth, 0, logs, span, jac=jacobian, rtol=1e-6, atol=1e-6)
            direction = np.zeros(len(logs))
            anchor = logs
            for _ in range(_MAX_STEPS):
                if solver.status != "running" or solver.y.max() > 200:
                    break
                solver.step()
                heartbeat(solver.t, spans[-1])
                moved = abs(solver.y - anchor) > 0.01
                reversals += moved & (direction * (solver.y - anchor) < 0)
                direction = np.where(moved, solver.y - anchor, direction)
                anchor = np.where(moved, solver.y, anchor)
            if solver.y.max() > 200:
                raise NoEquilibrium(f"{self._named()} grow without limit")
            logs = solver.y
            if (end := self._active_set(np.exp(logs) * (logs > logs.max() - 12))) is not None:
                return end
            if reversals.max() >= 20:
                raise Cycling(f"{self._named()} reach no stable equilibrium: they cycle")
            if solver.status != "finished":
                break
        raise Unsolved(
            f"{self._named()} may or may not have a stable equilibrium: the search for it failed. "
            "Try fewer of them, or simulate them"
        )

    def _named(self) -> str:
        if self.traits.size <= 12:
            return f"The residents {self.traits.tolist()}"
        return f"The {len(self.traits)} residents"
