"""Models and results as JSON and plain arrays. Decoding builds only classes that are listed, and runs no code."""

import dataclasses
import inspect
from collections.abc import Iterable
from functools import cache
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxleslie._bayes.posterior import Posterior
from jaxleslie._checks.refits import Diagnostic
from jaxleslie._demography.analysis import Analysis
from jaxleslie._demography.calibration import Calibrated
from jaxleslie._demography.life_table import LifeTable
from jaxleslie._demography.linked import LinkedTable
from jaxleslie._demography.schedule import Schedule
from jaxleslie._dynamics.density import DensityDependence
from jaxleslie._dynamics.initial import Initial
from jaxleslie._dynamics.movement import Movement
from jaxleslie._dynamics.yearly import Constant
from jaxleslie._errors import InputError
from jaxleslie._estimation.curve_fits import CurveFit, PregnancyCurve
from jaxleslie._forecast.forecast import Forecast
from jaxleslie._model.candidates import Candidates
from jaxleslie._model.model import Model
from jaxleslie._model.placements import Choices, Placements
from jaxleslie._model.terms import Penalty
from jaxleslie._model_files import schema
from jaxleslie._observation.counts import Counts, Series
from jaxleslie._parameters.parameter import Parameter, Spec
from jaxleslie._parameters.prior import Prior
from jaxleslie._parameters.tree import assemble, fields_of
from jaxleslie._search.ranking import Grid
from jaxleslie._uncertainty.fit import Fit
from jaxleslie._uncertainty.intervals import Intervals
from jaxleslie._uncertainty.profile_curves import Profile, Surface

# These classes' names and fields are the stored format: renaming either needs a migration in `saved.py`.
STORED = (
    *(
        Parameter,
        Spec,
        Prior,
        LifeTable,
        LinkedTable,
        Calibrated,
        Schedule,
        Initial,
        DensityDependence,
        Movement,
        Constant,
    ),
    *(Penalty, Candidates, Model, Counts, Series, Choices, Placements, PregnancyCurve),
    *(Fit, Grid, Posterior, Intervals, Profile, Surface, Diagnostic, Forecast, Analysis, CurveFit),
    *(cls for kinds in (schema.CURVES, schema.FAMILIES, schema.OBSERVATIONS, schema.EFFECTS) for cls in kinds.values()),
)
INLINE = 256
"""Arrays up to this size stand in the JSON itself."""


@cache
def _known() -> dict[str, Any]:
    known: dict[str, Any] = {cls.__name__: cls for cls in STORED}
    known |= {f"equinox.nn.{name}": own for name, own in vars(eqx.nn).items() if inspect.isclass(own)}
    known |= {f"jax.nn.{name}": own for name, own in vars(jax.nn).items() if callable(own) and name[0] != "_"}
    known |= {f"jax.numpy.{name}": getattr(jax.numpy, name) for name in ("tanh", "exp", "sin", "abs")}
    return known | {"identity": inspect.signature(eqx.nn.MLP.__init__).parameters["final_activation"].default}


def _name(thing: Any) -> str:
    return (
        next((name for name, own in _known().items() if own is thing), None)
        or f"custom.{getattr(thing, '__qualname__', type(thing).__name__)}"
    )


def encode(thing: Any, arrays: dict[str, np.ndarray] | None) -> Any:
    """JSON for `thing`. Large arrays go into `arrays`, if that is given."""
    if isinstance(thing, np.generic):
        thing = thing.item()
    if thing is None or isinstance(thing, bool | int | float | str):
        return thing
    if isinstance(thing, np.ndarray | jax.Array):
        array = np.asarray(thing)
        if arrays is None or array.size <= INLINE:
            return {"values": array.ravel().tolist(), "shape": array.shape, "dtype": array.dtype.str}
        arrays[key := f"array{len(arrays)}"] = array
        return {"array": key}
    if isinstance(thing, list | tuple):
        return {"list" if isinstance(thing, list) else "tuple": [encode(item, arrays) for item in thing]}
    if isinstance(thing, dict):
        return {"dict": [[encode(key, arrays), encode(item, arrays)] for key, item in thing.items()]}
    if dataclasses.is_dataclass(thing) and not inspect.isclass(thing):
        return {
            "class": _name(type(thing)),
            "fields": {name: encode(own, arrays) for name, own in fields_of(thing).items()},
        }
    if callable(thing):
        return {"function": _name(thing)}
    raise InputError(f"A {type(thing).__name__} cannot be saved. Keep to numbers, text, arrays and modules in a model.")


def decode(stored: Any, arrays: Any, custom: Iterable[Any] = ()) -> Any:
    known = _known() | {f"custom.{getattr(own, '__qualname__', type(own).__name__)}": own for own in custom}

    def named(name: str) -> Any:
        if name not in known:
            raise InputError(
                f"It uses {name.removeprefix('custom.')}, which is not part of jaxleslie. Pass that in `custom`."
            )
        return known[name]

    def read(node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        if "values" in node:
            return np.array(node["values"], node["dtype"]).reshape(node["shape"])
        if "array" in node:
            return arrays[node["array"]]
        if "dict" in node:
            return {read(key): read(item) for key, item in node["dict"]}
        if "class" in node:
            cls = named(node["class"])
            defaults = {own.name: own.default for own in dataclasses.fields(cls)}
            fields = {
                name: read(node["fields"][name]) if name in node["fields"] else own for name, own in defaults.items()
            }
            for name in (name for name, own in fields.items() if own is dataclasses.MISSING):
                raise KeyError(name)
            return assemble(cls, fields)
        if "function" in node:
            return named(node["function"])
        return [read(item) for item in node["list"]] if "list" in node else tuple(read(item) for item in node["tuple"])

    return read(stored)
