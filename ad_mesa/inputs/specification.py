"""All that it takes to make the same model again: its class, settings, founders and seed."""

import contextlib
import functools
import inspect
import json
import typing
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import PurePath
from typing import Any, NamedTuple

import mesa
import numpy as np

from ad_mesa.inputs import modelfiles
from ad_mesa.models import GALLERY
from ad_mesa.simulation.founders import GivenFounders, Schema
from ad_mesa.simulation.model import EvolutionModel
from ad_mesa.simulation.registry import registries_of
from ad_mesa.simulation.scheduler import MAX_POPULATION
from ad_mesa.support import checks, mesa_versions
from ad_mesa.support.catching import ignoring_warnings
from ad_mesa.support.parameters import Parameter

REQUIRED = inspect.Parameter.empty
_MAX_TRIAL_POINTS = 5  # points of a sweep's grid, to see what its models' individuals have

# What a model with **kwargs passes on, with each one's type and its default.
_SCHEDULER_OPTIONS = {
    "algorithm": (str, "gillespie"),
    "rank": (str, "rate"),
    "method": (str, "auto"),
    "max_population": (int, MAX_POPULATION),
    "ancestry": (bool, False),
}
_MODEL_OPTIONS = {
    "events_per_step": (int, None),
    "time_per_step": (float, None),
    "record_individuals": (bool, True),
}


class Setting(NamedTuple):
    """One keyword that a model takes. An `option` belongs to the simulation, not to the biology."""

    kind: Any
    default: Any
    described: Parameter | None = None
    option: bool = False


def _takes_kwargs(cls: type) -> bool:
    return any(p.kind is p.VAR_KEYWORD for p in inspect.signature(cls).parameters.values())


def settings_of(cls: type[mesa.Model]) -> dict[str, Setting]:
    """The keywords that can be set from outside: the model's own, then the options."""
    hints: dict[str, Any] = {}
    with contextlib.suppress(NameError):
        hints = typing.get_type_hints(cls.__init__, include_extras=True)
    settings = {}
    for name, each in inspect.signature(cls).parameters.items():
        if name in ("rng", "seed", "initial", "scenario") or each.kind in (
            each.VAR_KEYWORD,
            each.VAR_POSITIONAL,
        ):
            continue
        hint = hints.get(name)
        notes: list[Any] = []
        if typing.get_origin(hint) is typing.Annotated:
            hint, *notes = typing.get_args(hint)
        kind = hint if hint in (bool, int, float, str) else None
        if kind is None and isinstance(each.default, bool | float | str):
            kind = type(each.default)  # an unannotated 1 may well stand for any number
        described = next((note for note in notes if isinstance(note, Parameter)), None)
        settings[name] = Setting(kind, each.default, described)
    if _takes_kwargs(cls):
        ready_made = issubclass(cls, EvolutionModel)
        for name, (kind, default) in (
            _SCHEDULER_OPTIONS | (_MODEL_OPTIONS if ready_made else {})
        ).items():
            settings.setdefault(name, Setting(kind, getattr(cls, name, default), option=True))
    return settings


def _converted(name: str, value: Any, kind: Any) -> Any:
    """A setting as plain data of the right type. Text, as from the command line, is parsed."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, str) and kind is not str:
        text = value.strip().replace("\N{MINUS SIGN}", "-")
        for parse in (
            int,
            float,
            lambda text: json.loads(text.lower()) if text.isalpha() else json.loads(text),
        ):
            with contextlib.suppress(ValueError):
                value = parse(text)
                break
    if kind is float:
        return checks.number(name, value)
    if kind is int:
        return checks.count(name, value, low=-(2**63))
    if kind is not None and not isinstance(value, kind):
        wanted = "true or false" if kind is bool else "text"
        raise TypeError(f"{name} must be {wanted}, not {value!r}")
    try:
        return json.loads(json.dumps(value, allow_nan=False))
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be a finite number, text or a list of them, not {value!r}"
        ) from None


def _schema_of(model: mesa.Model) -> Schema:
    """That of its first scheduler, with the named populations of any other communities."""
    engines = [registry.engine for registry in registries_of(model)]
    if not engines:
        raise ValueError(f"{type(model).__name__} has no EventScheduler to give founders to")
    first, *others = (Schema.of(each.packed.resolved, each.dimensions) for each in engines)
    if first.is_community and all(each.is_community for each in others):
        traits = {name: own for each in (first, *others) for name, own in each.traits.items()}
        first = replace(first, traits=traits)
    return functools.reduce(Schema.joined, others, first)


@dataclass(frozen=True)
class ModelSpec:
    """A model, ready to be built.

    Attributes:
        name: A gallery name, `file.py`, `file.py:Class`, or the name of `given`.
        source: The text of the user's file.
        given: The class itself, where Python code supplied it.
        parameters: The settings that were given; the rest keep their defaults.
    """

    name: str
    source: str | None = None
    given: type[mesa.Model] | None = None
    parameters: dict[str, Any] = field(default_factory=dict)
    seed: int = 0
    initial: Any = None  # an array or a table, or a dictionary of such by population

    @classmethod
    def of(cls, model: Any) -> "ModelSpec":
        """The specification, with all defaults, for a gallery name, a file or a model class."""
        if isinstance(model, type) and issubclass(model, mesa.Model):
            names = [name for name, known in GALLERY.items() if known is model]
            return cls(names[0]) if names else cls(model.__qualname__, given=model)
        if not isinstance(model, str) and not hasattr(model, "__fspath__"):
            raise TypeError(f"model must be a gallery name, a file or a model class, not {model!r}")
        name = str(model)
        spec = cls(*modelfiles.read_source(name)) if modelfiles.is_file_name(name) else cls(name)
        settings_of(spec.model_class)  # so that a wrong name or a broken file is met here
        return spec

    @property
    def model_class(self) -> type[mesa.Model]:
        """The class. For a user's file, asking for it runs the file."""
        return self.given or modelfiles.model_class(self.name, self.source)

    @property
    def stem(self) -> str:
        """A short name, for folders and titles."""
        return PurePath(self.name.rpartition(".py")[0] or self.name).name

    def with_settings(
        self, values: dict[str, Any], labels: Mapping[str, str] | None = None
    ) -> "ModelSpec":
        """A copy with these settings checked and added. `labels` are what errors call them."""
        settings = settings_of(self.model_class)
        typed = {}
        for name, value in values.items():
            kind, _, described, _ = settings[checks.choice("parameter", name, settings)]
            label = (labels or {}).get(name, name)
            typed[name] = _converted(label, value, kind)
            if described and checks.is_number(typed[name]) and typed[name] > described.limit:
                raise ValueError(
                    f"{label}={typed[name]:g} is above this model's limit of {described.limit:g}. "
                    "So large a model would exceed max_population or the memory"
                )
        return replace(self, parameters={**self.parameters, **typed})

    def all_parameters(self) -> dict[str, Any]:
        """The settings given, and the defaults of those of the model's own that are plain data."""
        defaults = {
            name: each.default
            for name, each in settings_of(self.model_class).items()
            if not each.option and isinstance(each.default, int | float | str)
        }
        return {**defaults, **self.parameters}

    def schema(
        self, grid: Mapping[str, Sequence[Any]], stand_in: Callable[[], GivenFounders]
    ) -> Schema:
        """What its individuals have, which only building the model can show.

        Args:
            grid: The values of any parameters that a sweep varies. A few of them are tried, since
                a parameter may decide whether there are ages or a space.
            stand_in: Gives founders, for a model that cannot be built without any.
        """
        count = min(max(map(len, grid.values()), default=1), _MAX_TRIAL_POINTS)
        trials = [
            {name: values[round(share * (len(values) - 1))] for name, values in grid.items()}
            for share in np.linspace(0, 1, count)
        ]
        failures = []
        for founders in (lambda: None, stand_in):
            schemas = []
            for settings in trials:
                try:
                    with ignoring_warnings():  # they are given when it is built in earnest
                        model = replace(self.with_settings(settings), initial=founders()).build()
                    schemas.append(_schema_of(model))
                except Exception as error:  # a user's model can raise anything
                    failures.append(error)
            if schemas:
                return functools.reduce(Schema.joined, schemas)
        raise failures[0]

    def build(self) -> mesa.Model:
        """A new model."""
        cls = self.model_class
        arguments = dict(self.parameters)
        accepted = inspect.signature(cls).parameters
        takes_kwargs = _takes_kwargs(cls)
        for name, each in settings_of(cls).items():
            if each.default is REQUIRED and name not in arguments:
                raise ValueError(f"{cls.__name__} needs a value for {name}: --set {name}=...")
        if not ({"rng", "seed"} & accepted.keys() or takes_kwargs):
            raise TypeError(
                f"{cls.__name__} cannot be given a seed. Let its __init__ take **kwargs, or "
                "rng=None, and pass that on to super().__init__"
            )
        arguments["seed" if "seed" in accepted and "rng" not in accepted else "rng"] = self.seed
        if self.initial is not None:
            if "initial" not in accepted and not (takes_kwargs and issubclass(cls, EvolutionModel)):
                raise TypeError(f"{cls.__name__} makes its own founders: it takes no `initial`")
            arguments["initial"] = self.initial
        try:
            model = cls(**arguments)
        except (ValueError, MemoryError) as error:  # which may speak of numbers derived from these
            defaults = {name: each.default for name, each in settings_of(cls).items()}
            given = [f"{k}={v}" for k, v in self.parameters.items() if v != defaults.get(k)]
            if given:
                error.add_note(f"The model was built with {', '.join(given)}.")
            raise
        if not mesa_versions.was_seeded_with(model, self.seed):
            raise TypeError(
                f"{cls.__name__} must pass its seed on: super().__init__(..., **kwargs)"
            )
        return model
