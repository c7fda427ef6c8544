"""Predictions and likelihood of an unwrapped model: the numerics beneath `Model`'s methods."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxleslie._demography.maturation import pooled
from jaxleslie._demography.schedule import Schedule, Table
from jaxleslie._dynamics.density import DensityDependence
from jaxleslie._dynamics.deviations import Deviations
from jaxleslie._dynamics.effect import Effect
from jaxleslie._dynamics.groups import Axes
from jaxleslie._dynamics.initial import Initial
from jaxleslie._dynamics.movement import Movement
from jaxleslie._dynamics.projection import Census, Dynamics
from jaxleslie._dynamics.rates import rates_under, yearly_values
from jaxleslie._model.term_curvature import scores_of
from jaxleslie._model.terms import Term
from jaxleslie._observation.counts import Counts, Series
from jaxleslie._observation.families import Family, Gaussian
from jaxleslie._observation.kinds import Observation
from jaxleslie._parameters.tree import Plain, evolve, static

T = TypeVar("T")


class Parts(Plain):
    """The parts of a model, which `Model` documents, checks and gives methods."""

    life_table: Table
    _: KW_ONLY
    effects: Sequence[Effect] = ()
    initial: Initial = eqx.field(default_factory=Initial)
    density: Sequence[DensityDependence] = ()
    regions: tuple[str, ...] = static(default=())
    movement: Sequence[Movement] = ()
    observations: Sequence[Observation] = eqx.field(default=(), kw_only=False)
    terms: Sequence[Term] = ()
    first_year: int | None = static(default=None)

    @property
    def axes(self) -> Axes:
        return Axes.of(self.life_table.form, self.regions)


class Loss(NamedTuple):
    """The negative log density, the scores whose Jacobian gives its curvature, and whether it is degenerate."""

    nll: Float[Array, ""]
    scores: Float[Array, " score"]
    degenerate: Bool[Array, ""]


def run(
    model: Parts, years: range, record: Callable[[Census], T], key: PRNGKeyArray | None = None, numbers: Any = None
) -> T:
    """Project over `years`, the first of which holds `numbers`, or by default the initial population."""
    table, axes = model.life_table.build(), model.axes
    start = model.initial.numbers(table, axes)
    dynamics = Dynamics(table, axes, start, model.effects, model.density, model.movement)
    return dynamics.run(start if numbers is None else numbers, np.array(years), record, key)


def stage_rates(model: Parts, years: Any, region: int) -> tuple[Float[Array, "year stage age"], Array]:
    """Survival and the mothers' fecundity, as each year's effects leave them in one region."""
    table, axes = model.life_table.build(), model.axes
    rates_given = rates_under(table, model.effects, axes)

    def one_year(values: list[Array]) -> tuple[Array, Array]:
        rates = rates_given(values)
        return rates.survival[region], (rates.births[:, None] * rates.fecundity)[region]

    return jax.vmap(one_year, axis_size=len(years))(yearly_values(model.effects, axes, np.array(years)))


def schedules(model: Parts, years: Any, region: int, summary: Callable[[Schedule], T]) -> T:
    """A `summary` of the life table as each year's effects leave it in one region, stacked by year."""
    table = model.life_table.build()
    return jax.vmap(lambda *rates: summary(pooled(table, *rates)))(*stage_rates(model, years, region))


def modelled_years(model: Parts, surveys: Mapping[str, Any]) -> range:
    """From the model's first year, or the first survey, to the last year that a survey depends on."""
    own = [(part, surveys[part.name]) for part in model.observations if len(surveys[part.name])]
    first = min(min(years) for _, years in own) if model.first_year is None else model.first_year
    return range(first, max(max(years) + part.reach for part, years in own) + 1)


def survey_years(counts: Counts) -> dict[str, tuple[int, ...]]:
    return {name: series.years for name, series in counts.series.items()}


def years_of(model: Parts, counts: Counts) -> range:
    return modelled_years(model, survey_years(counts))


def predict(model: Parts, surveys: Mapping[str, Any], key: PRNGKeyArray | None = None) -> dict[str, Array]:
    """Each series' prediction in the years that `surveys` lists for it."""
    years = modelled_years(model, surveys)
    measured = run(model, years, lambda census: [part.measure(census) for part in model.observations], key)
    return {
        part.name: part.predict(own, np.array(surveys[part.name], int) - years[0])
        for part, own in zip(model.observations, measured, strict=True)
    }


def fitted(model: Parts, counts: Counts) -> dict[str, Array]:
    """The prediction for every survey."""
    return predict(model, survey_years(counts))


def _by_gradient(function: Callable[..., Float[Array, ""]], *trees: Any) -> Float[Array, ""]:
    """`function(*trees)`, differentiated through its gradient, so that each further direction costs one dot product."""
    leaves, structure = jax.tree.flatten(trees)

    def flat(*leaves: Any) -> Array:
        return function(*jax.tree.unflatten(structure, leaves))

    def along(leaves: Any, tangents: Any) -> tuple[Array, Array]:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        value, slopes = jax.value_and_grad(flat, moving)(*leaves)
        changes = (jnp.vdot(slope, tangents[i]) for i, slope in zip(moving, slopes, strict=True))
        return value, sum(changes, jnp.zeros_like(value))

    wrapped = jax.custom_jvp(flat)
    wrapped.defjvp(along, symbolic_zeros=True)
    return wrapped(*leaves)


def _series_density(error: Family, predicted: Array, series: Series) -> Float[Array, ""]:
    return series.weight @ error.log_density(predicted, series)


def log_densities(model: Parts, counts: Counts, predicted: dict[str, Array]) -> dict[str, Array]:
    """The log density of each series, each set of deviations and each extra term."""
    found = {}
    for part in model.observations:
        found[part.name] = _by_gradient(_series_density, part.error, predicted[part.name], counts[part.name])
    for name, z in innovations(model).items():
        found[name] = jax.scipy.stats.norm.logpdf(z).sum()
    return found | {term.name: term.log_density(model) for term in model.terms}


def innovations(model: Parts) -> dict[str, Array]:
    return {e.name: e.innovations for e in model.effects if isinstance(e, Deviations) and e.span is not None}


def loss(model: Parts, counts: Counts) -> Loss:
    predicted = fitted(model, counts)
    each = [(part.error, predicted[part.name], counts[part.name]) for part in model.observations]
    scores = [error.scores(mean, series) for error, mean, series in each]
    scores += [*innovations(model).values(), *(scores_of(term, model) for term in model.terms)]
    return Loss(
        -sum(log_densities(model, counts, predicted).values(), jnp.zeros(())),
        jnp.concatenate(scores),
        jnp.array([error.exact(mean, series) for error, mean, series in each]).any(),
    )


def simulate(model: Parts, counts: Counts, key: PRNGKeyArray, demographic: bool, process: bool) -> Counts:
    """New data for the same surveys. An sd that is concentrated out takes its value from `counts`."""
    surveys, keys = survey_years(counts), iter(jax.random.split(key, 1 + len(model.effects) + len(model.observations)))
    expected = predicted = predict(model, surveys)
    population = next(keys)
    if demographic or (process and innovations(model)):
        effects = tuple(
            evolve(effect, innovations=jax.random.normal(next(keys), effect.innovations.shape))
            if process and isinstance(effect, Deviations) and effect.span is not None
            else effect
            for effect in model.effects
        )
        predicted = predict(evolve(model, effects=effects), surveys, population if demographic else None)
    values = {}
    for part in model.observations:
        error, series = part.error, counts[part.name]
        if isinstance(error, Gaussian) and error.concentrated(series):
            error = evolve(error, sd=error.spread(expected[part.name], series))
        values[part.name] = error.sample(next(keys), predicted[part.name], series)
    return counts.with_values(values)
