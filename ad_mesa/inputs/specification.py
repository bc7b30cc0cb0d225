"""Everything needed to build the same model again: its class, settings, founders and seed."""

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
from ad_mesa.inputs.founders import FounderTables
from ad_mesa.models import GALLERY
from ad_mesa.simulation.founders import Schema
from ad_mesa.simulation.model import EvolutionModel
from ad_mesa.simulation.registry import registries_of
from ad_mesa.simulation.scheduler import EventScheduler, SchedulerOptions
from ad_mesa.support import checks, mesa_versions
from ad_mesa.support.catching import ignoring_warnings
from ad_mesa.support.parameters import Parameter, parameter_in
from ad_mesa.support.types import FilePath, Json

REQUIRED = inspect.Parameter.empty
_MAX_TRIAL_POINTS = 5  # of a sweep's grid, at which models are built to find their schema
_NOT_SETTINGS = ("rng", "seed", "initial", "scenario")

# The options that can be set from outside on a model with **kwargs, with their types and defaults.
_SCHEDULER_OPTIONS = {
    name: (kind, inspect.signature(EventScheduler).parameters[name].default)
    for name, kind in typing.get_type_hints(SchedulerOptions).items()
}
_MODEL_OPTIONS = {
    "events_per_step": (int, None),
    "time_per_step": (float, None),
    "record_individuals": (bool, True),
}


class ModelSetting(NamedTuple):
    """One keyword that a model takes.

    Attributes:
        kind: bool, int, float or str, or None if the type is unknown.
        default: The default value, or `REQUIRED`.
        described: The `Parameter` in the keyword's annotation, if there is one.
        option: Whether the keyword controls the simulation, rather than the biology.
    """

    kind: type | None
    default: Any
    described: Parameter | None = None
    option: bool = False


def _takes_kwargs(cls: type) -> bool:
    return any(p.kind is p.VAR_KEYWORD for p in inspect.signature(cls).parameters.values())


def settings_of(cls: type[mesa.Model]) -> dict[str, ModelSetting]:
    """Return the keywords that can be set from outside: the model's own, then the options."""
    hints = {}
    with contextlib.suppress(NameError):
        hints = typing.get_type_hints(cls.__init__, include_extras=True)
    settings = {}
    for name, each in inspect.signature(cls).parameters.items():
        if name in _NOT_SETTINGS or each.kind in (each.VAR_KEYWORD, each.VAR_POSITIONAL):
            continue
        hint = hints.get(name)
        kind = typing.get_args(hint)[0] if typing.get_origin(hint) is typing.Annotated else hint
        if kind not in (bool, int, float, str):
            # An int default does not show the type: an unannotated 1 may stand for any number.
            kind = type(each.default) if isinstance(each.default, bool | float | str) else None
        settings[name] = ModelSetting(kind, each.default, parameter_in(hint))
    if _takes_kwargs(cls):
        options = _SCHEDULER_OPTIONS | (_MODEL_OPTIONS if issubclass(cls, EvolutionModel) else {})
        for name, (kind, default) in options.items():
            settings.setdefault(name, ModelSetting(kind, getattr(cls, name, default), option=True))
    return settings


def _parsed(text: str) -> Json:
    """Parse text as a number or as JSON, and return it unchanged if it is neither."""
    cleaned = text.strip().replace("\N{MINUS SIGN}", "-")
    for parse in (int, float, json.loads):
        with contextlib.suppress(ValueError):
            return parse(cleaned.lower() if cleaned.isalpha() else cleaned)  # True is JSON's true
    return text


def _converted(name: str, value: object, kind: type | None) -> Json:
    """Convert a setting to plain data of the right type, parsing text from the command line."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, str) and kind is not str:
        value = _parsed(value)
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
        wanted = "a finite number, text or a list of them"
        raise TypeError(f"{name} must be {wanted}, not {value!r}") from None


def _schema_of(model: mesa.Model) -> Schema:
    """Return the first scheduler's schema, with the named populations of any other communities."""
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
    """A recipe for building a model.

    Attributes:
        name: A gallery name, `file.py`, `file.py:Class`, or the name of the class `given`.
        source: The text of the user's file.
        given: The class itself, if Python code supplied it.
        parameters: The settings that were given. All others keep their defaults.
        initial: Founders that replace the model's own.
    """

    name: str
    source: str | None = None
    given: type[mesa.Model] | None = None
    parameters: dict[str, Any] = field(default_factory=dict)
    seed: int = 0
    initial: FounderTables | None = None

    @classmethod
    def of(cls, model: FilePath | type[mesa.Model]) -> "ModelSpec":
        """Return the specification, with all defaults, of a gallery name, a file or a class."""
        if isinstance(model, type) and issubclass(model, mesa.Model):
            names = [name for name, known in GALLERY.items() if known is model]
            return cls(names[0]) if names else cls(model.__qualname__, given=model)
        if not isinstance(model, str) and not hasattr(model, "__fspath__"):
            raise TypeError(f"model must be a gallery name, a file or a model class, not {model!r}")
        spec = cls(*modelfiles.read_source(str(model)))
        settings_of(spec.model_class)  # report a wrong name or a broken file now
        return spec

    @property
    def model_class(self) -> type[mesa.Model]:
        """The model's class. For a user's file, the first access executes the file."""
        return self.given or modelfiles.model_class(self.name, self.source)

    @property
    def about(self) -> str:
        """The class's docstring. For a gallery model, it ends before the Args and the Examples."""
        cls = self.model_class
        text = inspect.cleandoc(cls.__doc__ or cls.__name__)
        return text.partition("\n\nArgs:")[0] if cls in GALLERY.values() else text

    @property
    def stem(self) -> str:
        """A short name, for folders and titles."""
        return PurePath(self.name.rpartition(".py")[0] or self.name).name

    def with_settings(
        self, values: Mapping[str, object], labels: Mapping[str, str] | None = None
    ) -> "ModelSpec":
        """Return a copy with these settings checked and added. `labels` name them in errors."""
        settings = settings_of(self.model_class)
        typed = {}
        for name, value in values.items():
            kind, _, described, _ = settings[checks.choice("parameter", name, settings)]
            label = (labels or {}).get(name, name)
            typed[name] = value = _converted(label, value, kind)
            if described and checks.is_number(value) and value > described.limit:
                raise ValueError(
                    f"{label}={value:g} is above this model's limit of {described.limit:g}. "
                    "So large a model would exceed max_population or the memory"
                )
        return replace(self, parameters={**self.parameters, **typed})

    def all_parameters(self) -> dict[str, Any]:
        """Return the given settings, and the model's own defaults that are numbers or text."""
        own = {k: v.default for k, v in settings_of(self.model_class).items() if not v.option}
        defaults = {k: v for k, v in own.items() if isinstance(v, int | float | str)}
        return {**defaults, **self.parameters}

    def schema(
        self, grid: Mapping[str, Sequence[object]], stand_in: Callable[[], FounderTables]
    ) -> Schema:
        """Build the model to find out which traits and other state its individuals have.

        Args:
            grid: The values of any parameters that a sweep varies. A few of them are tried, since
                a parameter may decide whether there are ages or a space.
            stand_in: Returns founders, for a model that cannot be built without any.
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
                    with ignoring_warnings():  # the real build will issue them
                        model = replace(self.with_settings(settings), initial=founders()).build()
                    schemas.append(_schema_of(model))
                except Exception as error:  # a user's model can raise anything
                    failures.append(error)
            if schemas:
                return functools.reduce(Schema.joined, schemas)
        raise failures[0]

    def build(self) -> mesa.Model:
        """Build a new model, and check that it uses the seed."""
        cls = self.model_class
        arguments = dict(self.parameters)
        accepted = inspect.signature(cls).parameters
        takes_kwargs = _takes_kwargs(cls)
        defaults = {name: each.default for name, each in settings_of(cls).items()}
        for name, default in defaults.items():
            if default is REQUIRED and name not in arguments:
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
        except (ValueError, MemoryError) as error:  # its message may name only derived values
            given = [f"{k}={v}" for k, v in self.parameters.items() if v != defaults.get(k)]
            if given:
                error.add_note(f"The model was built with {', '.join(given)}.")
            raise
        if not mesa_versions.was_seeded_with(model, self.seed):
            remedy = "super().__init__(..., **kwargs)"
            raise TypeError(f"{cls.__name__} must pass its seed on: {remedy}")
        return model
