"""What the live views know of a running model, in a bounded amount of memory."""

import mesa
import numpy as np

from ad_mesa.analysis import sources
from ad_mesa.analysis.tracking import Rule, Tracker
from ad_mesa.checks import Floats
from ad_mesa.recording import Recorder
from ad_mesa.tables import Sample, samples_in
from ad_mesa.theory.forecast import viewing_box

_KEPT_INDIVIDUALS = 600


class History:
    """Follows one model. It only looks, so the run is the same as it would be unwatched.

    Attributes:
        samples: (clock, traits of some individuals), thinned.
        series: (clock, N, branches, mean traits…), thinned less.
    """

    latest: Sample

    def __init__(self, model: mesa.Model, clock: str | None = None):
        self.model, self.clock = model, sources.clock_of(model, clock)
        self._recorder = Recorder(model, individuals=False)
        self._recorder._survey(model.steps)
        self.schedulers, self._read = self._recorder._schedulers, 0
        self.samples, self.series = sources.Thinned(300), sources.Thinned(2000)
        self.tracker = Tracker(Rule(self._recorder._gap), paths=False)
        self._started = False
        self.look()
        given = getattr(model, "trait_range", None)
        self.box = viewing_box(self.schedulers[0].ecology, self.samples.items[0][1], given)

    @property
    def now(self) -> float:
        """The clock's reading at the latest sample."""
        return getattr(self.latest, self.clock)

    def look(self) -> None:
        """Catch up with the model: by its own records, if it keeps any, and else as it stands."""
        own = getattr(self.model, "datacollector", None)
        if isinstance(own, Recorder) and len(own._censuses) > self._read + 1:
            for sample in samples_in(own._individuals(own._censuses[self._read :])):
                self.add(sample)
        self._read = len(getattr(own, "_censuses", ()))
        self._recorder._survey(self.model.steps)
        self.add(self._recorder._latest)

    def add(self, sample: Sample) -> None:
        """Take in a sample, unless it is the latest one again."""
        if self._started and sample[:3] == self.latest[:3]:
            return
        self.latest, self._started = sample, True
        self.tracker.add(sample)
        n, d = sample.traits.shape
        mean = sample.traits.mean(axis=0) if n else np.full(d, np.nan)
        self.samples.add((self.now, sample.traits[:: 1 + n // _KEPT_INDIVIDUALS].copy()))
        self._newest = np.array([self.now, n, self.tracker.alive, *mean])
        self.series.add(self._newest)

    def table(self) -> Floats:
        """`series` as rows, up to the latest sample."""
        return np.array([*self.series.items, self._newest])
