"""Limits from a quantity's gradient: Wald's, or those adjusted for a small sample."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxleslie._errors import choose
from jaxleslie._estimation.central_intervals import tails, wald, within
from jaxleslie._estimation.fit_record import Optimum
from jaxleslie._text import Columns
from jaxleslie._uncertainty import delta_method
from jaxleslie._uncertainty.delta_method import Quantities, Summary
from jaxleslie._uncertainty.small_sample import Adjustment

Found = Mapping[str, tuple[Any, Any, Any]]
"""Each quantity's value, standard error and degrees of freedom, as arrays of its own shape."""


def check_method(method: str) -> None:
    choose(method, ("wald", "adjusted"), "method for yearly limits")


def _adjusted(adjustment: Adjustment, values: dict[str, Any], slopes: dict[str, Any], more: dict[str, Any]) -> Found:
    found = {}
    for name, value in values.items():
        by_x, by_z = (slope.reshape(value.size, slope.shape[-1]) for slope in slopes[name])
        se, df = adjustment.errors(by_x, by_z, more.get(name, 0))
        found[name] = value, se.reshape(value.shape), df.reshape(value.shape)
    return found


def summarise(optimum: Optimum, method: str, summary: Summary, *options: Any) -> Found:
    check_method(method)
    if method == "adjusted":
        values, slopes = delta_method.summary_slopes(optimum, summary, *options)
        return _adjusted(Adjustment(optimum), values, slopes, delta_method.left_to_chance(optimum, summary))
    found = delta_method.summarise(optimum, summary, *options)
    return {name: (value, se, np.full(value.shape, np.inf)) for name, (value, se) in found.items()}


def _joined(found: Found) -> list[np.ndarray]:
    return [np.concatenate([np.ravel(own[i]) for own in found.values()]) for i in range(3)]


def by_year(found: Found, years: Sequence[int], level: float, logged: bool) -> Columns:
    """Long-form columns for quantities that have one value a year."""
    values, se, df = _joined(found)
    labels = {"quantity": np.repeat(list(found), len(years)), "year": np.tile(years, len(found))}
    return labels | wald(values, se, level, logged, df)


def adjusted_columns(adjustment: Adjustment, of: Quantities, level: float) -> dict[str, Any]:
    """The adjusted intervals of some parameters, or of functions of the model."""
    optimum = adjustment.optimum
    names, functions = delta_method.split(optimum, of)
    if functions:
        found = _adjusted(adjustment, *delta_method.function_slopes(optimum, functions), more={})
        values, se, df = _joined(found)
        names = delta_method.flatten({name: own[:2] for name, own in found.items()})[0]
        return {"name": tuple(names)} | wald(values, se, level, df=df) | {"df": df}

    own, task = [optimum.names.index(name) for name in names], optimum._task
    by_x = np.eye(len(task.start))[np.flatnonzero(task.free)[own]]
    se, df = adjustment.errors(by_x, np.zeros((len(own), len(optimum.latent_slope))))
    se = np.where(optimum.searched[own], np.nan, se if adjustment.variances else optimum.se[own])
    columns = wald(optimum.estimate[own], se, level, df=df)
    for name, variance in adjustment.standard_deviations().items():
        for i in (i for i in range(len(names)) if names[i] == name and np.isfinite(se[i])):
            df[i] = max(variance.df, 1)
            sd = columns["estimate"][i] * np.sqrt(variance.factor)
            columns["lower"][i], columns["upper"][i] = _chi_square_limits(sd, df[i], level)
    return {"name": tuple(names)} | within(columns, *optimum.bounds[:, own]) | {"df": df}


def _chi_square_limits(sd: float, df: float, level: float) -> np.ndarray:
    from scipy.special import chdtri

    return sd * np.sqrt(df / chdtri(df, tails(level)))
