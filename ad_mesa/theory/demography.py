"""The numbers at which residents neither grow nor decline."""

import numpy as np
from scipy import integrate, optimize

from ad_mesa.checks import Floats
from ad_mesa.ecology import Ecology, value_of

_TINY = 1e-100  # a capacity below this is as good as none, and ratios with it would overflow


class NoEquilibrium(ValueError):
    """The residents die out, grow without limit, or never settle."""


class Community:
    """The ecological dynamics of k phenotypes.

    With u = n/K, phenotype i grows at `rates_i + (help·u)_i − (harm·u)_i^m` per head.
    """

    def __init__(self, ecology: Ecology, residents: Floats):
        self.residents = residents
        self.m = ecology.exponent
        self.capacity = value_of(ecology.capacity, residents)
        births, deaths = (value_of(f, residents) for f in (ecology.birth, ecology.mortality))
        if not (np.all(self.capacity > _TINY) and np.all(births >= 0) and np.all(deaths >= 0)):
            raise NoEquilibrium(
                f"At {residents.tolist()} the capacity is not positive, or birth or mortality is "
                "negative or NaN"
            )
        self.rates = births - deaths
        self.size = float(np.max(births + deaths))
        ratios = self.capacity / self.capacity[:, None]
        self.help, self.harm = (
            0 * ratios if kernel is None else kernel(residents[None], residents[:, None]) * ratios
            for kernel in (ecology.birth_kernel, ecology.competition)
        )
        if not np.isfinite([self.help, self.harm]).all():
            raise NoEquilibrium(f"A kernel is not finite among {residents.tolist()}")

    def _growth(self, u: Floats) -> Floats:
        load = self.harm @ u
        return self.rates + self.help @ u - np.sign(load) * abs(load) ** self.m

    def _sensitivity(self, u: Floats) -> Floats:
        steepness = self.m * np.maximum(abs(self.harm @ u), 1e-300) ** (self.m - 1)
        return self.help - steepness[:, None] * self.harm

    def is_stable(self, numbers: Floats) -> bool:
        """Whether small disturbances of these numbers die away, or at least do not grow."""
        u = numbers / self.capacity
        matrix = u[:, None] * self._sensitivity(u) + np.diag(self._growth(u))
        return bool(np.linalg.eigvals(matrix).real.max() <= 1e-12 * (self.size + abs(matrix).max()))

    def equilibrium(self) -> Floats:
        """Each phenotype's number; 0 for one that cannot persist."""
        with np.errstate(all="ignore"):
            alone = np.array([self._alone(i) for i in range(len(self.rates))])
            return self.capacity * (alone if len(alone) == 1 else self._together(alone))

    def _alone(self, i: int) -> float:
        r = self.rates[i]
        gain = self.help[i, i]
        harm = self.harm[i, i]
        m = self.m
        if m == 1 or harm == 0:
            if np.isclose(gain, harm, rtol=1e-13, atol=0):
                u = 1.0 if r == 0 else np.sign(r) * np.inf  # with no regulation, take N = K
            else:
                u = r / (harm - gain) if r < 0 or harm > gain else np.inf
        elif gain == 0:
            u = max(r, 0) ** (1 / m) / harm if harm > 0 else np.inf
        else:
            u = self._root(r, gain / harm) / harm if harm > 0 else np.inf
        if u == np.inf:
            raise NoEquilibrium(f"A population at {self.residents[i].tolist()} grows without limit")
        return max(u, 0.0)

    def _root(self, r: float, gain: float) -> float:
        """The stable root of r + gain·v − vᵐ."""

        def growth(v: float) -> float:
            return r + gain * v - np.float64(v) ** self.m

        turn = (gain / self.m) ** (1 / (self.m - 1)) if gain > 0 else 0.0
        low, high = (turn, np.inf) if self.m > 1 or gain < 0 else (0.0, turn)
        if growth(low) <= 0:
            return 0.0
        if high == np.inf:
            high = max(low, 1.0)
            factor = 2 ** min(1.0, 100 / self.m)
            while growth(high) > 0:
                high *= factor
        elif growth(high) > 0:
            return np.inf
        return optimize.brentq(growth, low, high, xtol=1e-300, rtol=1e-15, maxiter=2000)

    def _solved(self, guess: Floats, present: np.ndarray) -> Floats | None:
        """The stable equilibrium of the `present` phenotypes that no absent one invades, if any."""
        u = np.where(present, guess, 0.0)
        block = np.ix_(present, present)
        for _ in range(50):  # Newton's method; least squares copes with identical residents
            growth = self._growth(u)
            matrix = self._sensitivity(u)
            if not np.isfinite(matrix).all() or not np.isfinite(growth).all():
                return None
            change = np.linalg.lstsq(matrix[block], growth[present], rcond=1e-14)[0]
            u[present] -= change
            if abs(change).max(initial=0) <= 1e-13 * abs(u).max():
                break
        size = self.size + abs(self.help @ u).max()
        settled = abs(self._growth(u)[present]).max(initial=0) <= 1e-12 * self.m * size
        if settled and np.all(u[present] > 0) and self.is_stable(u * self.capacity):
            return u
        return None

    def _together(self, alone: Floats) -> Floats:
        u = np.where(alone > 0, alone, 1e-3) / len(alone)
        load = self.harm @ u
        if load.max() > 0 and alone.max() > 0:  # start at a sensible load, as a large m demands
            u *= (np.diag(self.harm) * alone).max() / load.max()
        if (solution := self._solved(u, u > 0)) is not None:
            return solution
        # Someone is excluded. Usually it is one phenotype, and clear which.
        answers = [self._solved(u, np.arange(len(u)) != absent) for absent in range(len(u))]
        if len(found := [each for each in answers if each is not None]) == 1:
            return found[0]
        # Otherwise let the ecology run, from about equal numbers, until it shows who.
        logs = np.log(u)
        speed = self.size or 1.0
        for span in 10.0 ** np.array([2, 3, 4, 6, 8, 10, 12]) / speed:
            solver = integrate.BDF(  # not LSODA, which the caller may be inside
                lambda _, logs: self._growth(np.exp(logs)), 0, logs, span, rtol=1e-8, atol=1e-8
            )
            for _ in range(3000):
                if solver.status == "running":
                    solver.step()
            if solver.status != "finished" or not np.all(solver.y < 200):
                break
            logs = np.maximum(solver.y, -100)
            if (solution := self._solved(np.exp(logs), logs > -20)) is not None:
                return solution
        raise NoEquilibrium(
            f"The residents {self.residents.tolist()} reach no stable equilibrium: their numbers "
            "cycle, grow without limit, or are not regulated"
        )
