"""The Mesa agent that stands for one living individual."""

import copy
import math
from typing import TYPE_CHECKING, Any, ClassVar

import mesa
import numpy as np
from mesa.discrete_space.cell_agent import BasicMovement, FixedAgent, HasCell
from numpy.typing import ArrayLike

from ad_mesa import mesa_versions
from ad_mesa.checks import Floats
from ad_mesa.engine.layout import BIRTH, MORTALITY

if TYPE_CHECKING:
    from ad_mesa.scheduler import EventScheduler


class Individual(mesa.Agent, HasCell, BasicMovement):
    """An individual with a trait vector. A scheduler makes them; use `scheduler.add(traits)`.

    A subclass may add attributes and methods. Its `__init__` is called with the model alone, when
    the traits are already in place. Whoever is born and dies within one run never becomes an agent.

    Attributes:
        inherited: Names of the attributes that offspring take from their parents.
        parent_id: The parent's `unique_id`; None for a founder or an individual that was added.
        birth_time: The scheduler's time when it was born or added.
        cell: Its cell in a `mesa.discrete_space`, if you place it in one.
    """

    inherited: ClassVar[tuple[str, ...]] = ()
    parent_id: int | None
    birth_time: float
    _id: int
    _traits: Floats
    _scheduler: "EventScheduler | None" = None

    def __init__(self, *args: Any, **kwargs: Any):
        if self._scheduler is None:
            raise TypeError(
                f"A {type(self).__name__} is made by its scheduler: use scheduler.add(traits)"
            )
        # The engine gave out this id at birth, so Mesa's counter is turned back to it for a moment.
        model = self._scheduler.model
        following, model.agent_id_counter = model.agent_id_counter, self._id
        try:
            super().__init__(*args, **kwargs)
        finally:
            model.agent_id_counter = following

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._id}: {self._traits}{'' if self.alive else ', dead'}>"

    def __copy__(self) -> "Individual":
        raise TypeError("An individual cannot be copied. Use scheduler.add(individual.traits)")

    @property
    def scheduler(self) -> "EventScheduler | None":
        """The scheduler whose population it belongs to; None once it is dead."""
        return self._scheduler

    @property
    def alive(self) -> bool:
        """Whether it is still part of a population."""
        return self._scheduler is not None

    @property
    def traits(self) -> Floats:
        """A read-only vector. To change the individual, assign a whole new one."""
        self._traits.flags.writeable = False  # a copy made by pickle has lost the flag
        return self._traits.view()

    @traits.setter
    def traits(self, traits: ArrayLike) -> None:
        if self._scheduler is None:
            raise ValueError(f"Individual {self._id} is dead, so its traits cannot change")
        self._scheduler._change(self, traits)

    @property
    def birth_rate(self) -> float:
        """Its present birth rate; NaN once it is dead."""
        return self._scheduler._rate_of(self, BIRTH) if self._scheduler else math.nan

    @property
    def death_rate(self) -> float:
        """Its present death rate; NaN once it is dead."""
        return self._scheduler._rate_of(self, MORTALITY) if self._scheduler else math.nan

    def inherit(self, ancestor: "Individual") -> None:
        """Copy the `inherited` attributes from the nearest ancestor that was ever an agent.

        Lists, dictionaries, sets and arrays are copied, not shared. Override this for other rules.
        """
        for name in self.inherited:
            value = getattr(ancestor, name)
            if name == "pos" and (space := mesa_versions.space_holding(ancestor)) is not None:
                space.place_agent(self, value)
                continue
            container = isinstance(value, list | dict | set | np.ndarray)
            setattr(self, name, copy.copy(value) if container else value)

    def remove(self) -> None:
        """Take it out of its population, its model and its space.

        The death of an agent calls this too. It is no way to count deaths: most die in the run
        that they were born in, and never become agents.
        """
        if self._scheduler is not None:
            self._scheduler._release(self)
        if (space := mesa_versions.space_holding(self)) is not None:
            space.remove_agent(self)
        super().remove()
        if not isinstance(self, FixedAgent):  # which leaves its cell by itself
            self.cell = None
