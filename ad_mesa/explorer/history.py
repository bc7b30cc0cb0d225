"""What the live views know of a running model, in a bounded amount of memory."""

import mesa
import numpy as np

from ad_mesa.analysis import sources
from ad_mesa.analysis.branches import new_tracker
from ad_mesa.analysis.circles import moments_of
from ad_mesa.analysis.rules import Rule
from ad_mesa.census import LiveLog
from ad_mesa.checks import Floats
from ad_mesa.ecology import web_of
from ad_mesa.mesa_versions import steps_of
from ad_mesa.tables import Sample
from ad_mesa.theory.region import viewing_box

_KEPT_INDIVIDUALS = 600


class History:
    """Follows one model. It only looks, so the run is the same as it would be unwatched.

    Attributes:
        samples: (clock, traits of some individuals), thinned.
        series: (clock, N, the sample's index, mean traits…), thinned less.
    """

    latest: Sample

    def __init__(self, model: mesa.Model, clock: str | None = None):
        self.model = model
        self.clock = sources.clock_of(model, clock)
        self._log = LiveLog(model)
        self.schedulers = self._log.schedulers
        self._read = 0  # the censuses of the model's own that have been taken in
        self.samples = sources.Thinned(300)
        self.series = sources.Thinned(2000)
        self.species = self._log.species[0]
        self.tracker = new_tracker(Rule(), self.species, paths=False)
        self.gap = np.array(self.species.gap)
        self._added = 0
        self.look()
        given = getattr(model, "trait_range", None)
        web = web_of(self.schedulers[0].ecology)
        if isinstance(given, dict):
            given = next(
                (given[web.names[p]] for p in web.species[0] if web.names[p] in given), None
            )
        self.box = viewing_box(web.members[0].ecology, self.samples.items[0][1], given)

    @property
    def now(self) -> float:
        """The clock's reading at the latest sample."""
        return getattr(self.latest, self.clock)

    def look(self) -> None:
        """Catch up with the model: by its own records, if it keeps any, and else as it stands."""
        own = sources.log_of(self.model)
        if isinstance(own, LiveLog):
            unread = own.censuses[self._read :]
            self._read = len(own.censuses)
            for census in unread:
                self.add(census.samples[0])
        self._log.survey(steps_of(self.model))
        self.add(self._log.surveys[0].sample)

    def add(self, sample: Sample) -> None:
        """Take in a sample, unless it is the latest one again."""
        if self._added and sample[:3] == self.latest[:3]:
            return
        self.latest = sample
        self.tracker.add(sample)
        n = len(sample.traits)
        mean = moments_of(sample.traits, self.species.circles)[0]
        self.samples.add((self.now, sample.traits[:: 1 + n // _KEPT_INDIVIDUALS].copy()))
        self._newest = np.array([self.now, n, self._added, *mean])
        self._added += 1
        self.series.add(self._newest)

    def table(self) -> Floats:
        """Rows of (clock, N, branches, mean traits…), up to the latest sample."""
        rows = np.array([*self.series.items, self._newest])
        rows[:, 2] = self.tracker.counts(rows[:, 2])  # a branching is dated back once it has lasted
        return rows
