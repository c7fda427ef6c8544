"""Functions of a fitted model, with delta-method errors."""

from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxleslie._compile import quick_jit
from jaxleslie._dynamics.rates import yearly_values
from jaxleslie._errors import InputError, choose
from jaxleslie._estimation.fit_record import Optimum
from jaxleslie._estimation.objective import Objective
from jaxleslie._model import likelihood
from jaxleslie._model.likelihood import years_of
from jaxleslie._model.model import Model
from jaxleslie._model.state_form import state_size
from jaxleslie._observation.followed import Broods
from jaxleslie._parameters.layout import Layout
from jaxleslie._parameters.tree import float64, to_numpy

Quantity = Callable[[Model], Any]
Quantities = str | Sequence[str] | Quantity | Mapping[str, Quantity] | None
"""Parameter names, or functions of the model by name. None means every estimated parameter."""

Summary = Callable[..., dict[str, Array]]
"""A module-level function of an unwrapped model, counts and hashable options, so that its compiled code is kept."""
SINGLE_YEAR = "The counts cover a single year, so there are no yearly rates."


def split(optimum: Optimum, of: Quantities) -> tuple[list[str], dict[str, Quantity]]:
    """The parameters and the functions asked for. The name of a step effect stands for all its periods."""
    if callable(of):
        return [], {getattr(of, "__name__", "quantity").strip("<>"): of}
    if isinstance(of, Mapping):
        return [], dict(of)
    names = []
    for wanted in optimum.names if of is None else [of] if isinstance(of, str) else of:
        found = [name for name in optimum.names if wanted in (name, name.partition("[")[0])]
        if not found:
            choose(wanted, optimum.names, "estimated parameter")
        names += found
    return names, {}


def latent_of(optimum: Optimum) -> Float[np.ndarray, " latent"]:
    return np.asarray(Layout.of(optimum.model, ("latent",)).read(optimum.model))


def errors(optimum: Optimum, by_x: np.ndarray, by_z: np.ndarray) -> Float[np.ndarray, " quantity"]:
    """Standard errors from gradients in the task's vector and in the latent variables. NaN where none is valid."""
    slopes = by_x[:, optimum._task.free] + by_z @ optimum.latent_slope
    variance = np.sum((slopes @ optimum._curvature.root) ** 2, axis=1)
    variance += np.einsum("qi,ij,qj->q", by_z, optimum.latent_covariance, by_z)
    only_bound = (variance == 0) & (slopes != 0).any(axis=1)
    invalid = optimum._curvature.undetermined(slopes) | only_bound | (not optimum.converged)
    return np.where(invalid, np.nan, np.sqrt(np.maximum(variance, 0)))


def _with_errors(optimum: Optimum, values: dict[str, Any], slopes: dict[str, Any]) -> dict[str, tuple[Any, Any]]:
    found = {}
    for name, value in values.items():
        by_x, by_z = (slope.reshape(value.size, slope.shape[-1]) for slope in slopes[name])
        found[name] = value, errors(optimum, by_x, by_z).reshape(value.shape)
    return found


def _linearise(function: Callable[[Any, Any], Any], x: Any, z: Any) -> Any:
    def joined(both: Array) -> Any:
        found = function(both[: len(x)], both[len(x) :])
        return found, found

    slopes, values = jax.jacfwd(joined, has_aux=True)(jnp.append(x, z))
    return values, jax.tree.map(lambda slope: (slope[..., : len(x)], slope[..., len(x) :]), slopes)


def delta_method(optimum: Optimum, functions: Mapping[str, Quantity]) -> dict[str, tuple[Any, Any]]:
    """Each function's value and standard error, as arrays of its own shape."""
    return _with_errors(optimum, *function_slopes(optimum, functions))


@float64
def function_slopes(optimum: Optimum, functions: Mapping[str, Quantity]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Each function's value, and its gradients in the task's vector and in the latent variables."""
    task = optimum._task

    def evaluate(x: Array, z: Array) -> dict[str, Array]:
        model = task.model_at(x, z)
        return {name: jnp.asarray(function(model), float) for name, function in functions.items()}

    values, slopes = to_numpy(quick_jit()(partial(_linearise, evaluate))(task.start, latent_of(optimum)))
    return {name: values[name] for name in functions}, slopes


@quick_jit(0, 1, 2)
def _summarise(summary: Summary, options: tuple[Any, ...], objective: Objective, x: Any, z: Any, inputs: Any) -> Any:
    return _linearise(lambda x, z: summary(*objective.parts(x, inputs, z), *options), x, z)


@float64
def summary_slopes(optimum: Optimum, summary: Summary, *options: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    task, z = optimum._task, latent_of(optimum)
    if task.common is None or summary not in (yearly_rates, yearly_predictions):
        return to_numpy(_summarise(summary, options, task.objective, task.start, z, task.inputs))
    common, years = task.common, len(years_of(task.model, task.counts)) - (summary is yearly_rates)
    if not years:
        raise InputError(SINGLE_YEAR)
    values, slopes = to_numpy(
        _summarise(summary, options, common.objective, task.start, common.padded(z), common.inputs)
    )
    slopes = {name: (by_x[:years], by_z[:years, common.latent]) for name, (by_x, by_z) in slopes.items()}
    return {name: own[:years] for name, own in values.items()}, slopes


@float64
def left_to_chance(optimum: Optimum, summary: Summary) -> dict[str, Any]:
    """The variances that a summary's quantities would have even if all rates were known. Most have none."""
    task = optimum._task
    if summary is not yearly_predictions or not task.model.by_chance:
        return {}
    return to_numpy(_chance_variances(task.objective, task.start, latent_of(optimum), task.inputs))


def summarise(optimum: Optimum, summary: Summary, *options: Any) -> dict[str, tuple[Any, Any]]:
    found = _with_errors(optimum, *summary_slopes(optimum, summary, *options))
    for name, more in left_to_chance(optimum, summary).items():
        found[name] = found[name][0], np.sqrt(found[name][1] ** 2 + more)
    return found


def flatten(found: Mapping[str, tuple[Any, Any]]) -> tuple[list[str], np.ndarray, np.ndarray]:
    """One row for each element of each quantity."""
    names = [
        name + (str(list(index)) if index else "")
        for name, (value, _) in found.items()
        for index in np.ndindex(value.shape)
    ]
    values, se = (np.concatenate([np.ravel(pair[i]) for pair in found.values()]) for i in (0, 1))
    return names, values, se


def yearly_rates(model: Any, counts: Any, by_age: bool) -> dict[str, Array]:
    """Each effect's value and the growth rate, for every transition; with `by_age`, the females' rates instead."""
    years, axes = np.array(years_of(model, counts)[:-1]), model.axes
    if not len(years):
        raise InputError(SINGLE_YEAR)
    found: dict[str, Array] = OrderedDict()  # a plain dict would come out of jit sorted
    for effect, values in zip(model.effects, yearly_values(model.effects, axes, years), strict=True):
        if effect.rate != "removals" and not by_age:
            values = values if values.ndim == 1 else values[:, 0, 0, axes.span(effect.ages, effect.name)].mean(axis=1)
            found[effect.name] = jnp.where(values < 0, jnp.nan, values) if effect.rule == "set" else values
    labels = axes.classes or [f"{age:0{len(str(axes.ages - 1))}}" for age in range(axes.ages)]
    # Where nothing tells of births there is no growth rate, and survival stands in its place.
    bred = model.counted or any(isinstance(part, Broods) for part in model.observations)
    followed = range(min((part.ages or (0,))[0] for part in model.observations), axes.ages)
    for i, region in enumerate(axes.regions):
        where = f" in {region}" if len(axes.regions) > 1 else ""
        if by_age or not bred:
            rates = likelihood.schedules(
                model, years, i, lambda r: {"survival": r.survival[0], "fecundity": r.fecundity}
            )
            found |= {
                f"{name}[{label}]{where}": rates[name][:, age]
                for name in ("fecundity", "survival")[not bred :]
                for age, label in enumerate(labels)
                if bred or age in followed
            }
        else:
            found[f"growth_rate{where}"] = likelihood.schedules(model, years, i, lambda rates: rates.growth())
    return found


def yearly_predictions(model: Any, counts: Any, draw: Any = None) -> dict[str, Array]:
    """Each series' prediction, and the total population, in every modelled year. `draw` is as in `history`."""
    years = years_of(model, counts)
    measured, total = likelihood.history(model, counts, lambda c: (likelihood.measures(model, c), c.total()), draw)
    each = {p.name: p.by_year(own, counts[p.name], years) for p, own in zip(model.observations, measured, strict=True)}
    found = {name: own for name, own in each.items() if own is not None}
    found |= {total_name(model): total} if model.counted else {}
    if model.first_year is not None and years[0] < model.first_year:  # data on rates begin before the population
        rates = {part.name for part in model.observations if not part.dates_population}
        begun = np.array(years) >= model.first_year
        found = {name: own if name in rates else jnp.where(begun, own, jnp.nan) for name, own in found.items()}
    return OrderedDict(found)


@quick_jit(0)
def _chance_variances(objective: Objective, x: Any, z: Any, inputs: Any) -> dict[str, Array]:
    """What the filter leaves unknown of the yearly predictions, even if all rates were known."""
    model, counts = objective.parts(x, inputs, z)
    slopes = jax.jacfwd(partial(yearly_predictions, model, counts))(jnp.zeros(state_size(model)))
    return {name: jnp.sum(own**2, axis=-1) for name, own in slopes.items()}


def total_name(model: Any) -> str:
    """What to call the whole population, given that a series may already be called "total"."""
    name = "total"
    while any(part.name == name for part in model.observations):
        name += " population"
    return name
