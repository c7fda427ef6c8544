"""The one-year step, and the scan that repeats it."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxleslie._demography.maturation import chance_of_maturing
from jaxleslie._demography.schedule import Schedule
from jaxleslie._dynamics.chance import Expected, Random
from jaxleslie._dynamics.density import DensityDependence
from jaxleslie._dynamics.effect import Effect, Years
from jaxleslie._dynamics.groups import Axes
from jaxleslie._dynamics.movement import Movement, destinations
from jaxleslie._dynamics.rates import Rates, cap, rates_under, yearly_values
from jaxleslie._parameters.tree import static

T = TypeVar("T")
Numbers = Float[Array, "region stage age"]
SPARED = 1e-6
"""The share of a group that no removal takes, which keeps logarithms and gradients finite."""


class Exposure(NamedTuple):
    """The animals that met a year's survival and fecundity, and that survival before it was capped at 1."""

    animals: Float[Array, "*year region stage age"]
    mothers: Float[Array, "*year region age"]
    uncapped: Float[Array, "*year region stage age"]


class Census(eqx.Module):
    """A population at a census, and the rates that carried it to the next.

    In a projection every array has a leading axis of years. `shortfall` has one entry for each
    `Removals`: the animals asked for that were not there.
    """

    abundance: Float[Array, "*year region stage age"]
    survival: Float[Array, "*year region stage age"]
    fecundity: Float[Array, "*year region age"]
    shortfall: Float[Array, "*year removal"]
    exposure: Exposure
    axes: Axes = static()

    def total(self, ages: Any = None, stage: str | None = None, region: Any = None) -> Float[Array, "*year"]:
        """The number of animals in a group: all of them, by default."""
        return self.tally(self.axes.mask(ages, stage, region, "total"))

    def tally(self, weights: Float[Any, "region stage age"]) -> Float[Array, "*year"]:
        """The sum of abundance times `weights`."""
        return self.abundance.reshape(*self.abundance.shape[:-3], -1) @ weights.ravel()


class Year(NamedTuple):
    """All that differs between years: each effect's value, and whether each movement is on."""

    values: list[Array]
    moving: list[Any]


def _count(numbers: Numbers, weights: Any) -> Float[Array, " region"]:
    """`weights` are known, and the same in every region."""
    stages = (numbers[:, stage] @ own for stage, own in enumerate(weights[0]) if own.any())
    return sum(stages, jnp.zeros(len(numbers)))


class Dynamics:
    """A year runs: census, (pre-breeding births), removals, deaths, maturation, dispersal, ageing,
    (post-breeding births). Built from unwrapped parts, inside a traced function."""

    def __init__(
        self,
        table: Schedule,
        axes: Axes,
        start: Numbers,
        effects: Sequence[Effect],
        density: Sequence[DensityDependence],
        movement: Sequence[Movement],
    ) -> None:
        self.table, self.axes = table, axes
        self.effects, self.density, self.movement = effects, density, movement
        self.rates = rates_under(table, effects, axes)
        self.flows = [move.flows(axes) for move in movement]
        self.capacities = [
            part.first_crowd(start, table, axes) if part.capacity is None else part.capacity for part in density
        ]
        if table.maturity is not None:
            self.maturation = chance_of_maturing(table.maturity)[None]

    def inputs(self, years: Years) -> Year:
        """With a leading axis of years."""
        return Year(yearly_values(self.effects, self.axes, years), [move.active(years) for move in self.movement])

    def run(
        self, start: Numbers, years: Years, record: Callable[[Census], T], key: PRNGKeyArray | None, poisson: bool
    ) -> T:
        """Scan over consecutive `years`, stacking what `record` keeps of each census. A `key` draws whole animals."""
        inputs = self.inputs(years), None if key is None else jax.random.split(key, len(years))

        def step(numbers: Numbers, inputs: Any) -> tuple[Numbers, T]:
            year, key = inputs
            following, census = self.step(numbers, year, Expected() if key is None else Random(key, poisson))
            return following, record(census)

        start = start if key is None else jnp.round(start)
        # Recomputing a year's rates on the way back is faster than storing them.
        return lax.scan(jax.checkpoint(step, prevent_cse=False), start, inputs, length=len(years))[1]

    def step(self, counted: Numbers, year: Year, chance: Expected) -> tuple[Numbers, Census]:
        values, moving = year
        rates, numbers = self.rates(values), counted
        if self.axes.census == "pre":
            born, fecundity = self._breed(numbers, rates, chance)
            numbers = jnp.concatenate([born, numbers[..., 1:]], axis=-1)
        numbers, shortfall = self._remove(numbers, values, chance)

        survival, uncapped, exposed = rates.survival, rates.uncapped, numbers
        for part, factor in self._crowding("survival", numbers, rates):
            survival = survival * jnp.where(part.mask(self.axes), factor[:, None, None], 1)
            survival, uncapped = cap(survival), jnp.where(uncapped > 1, jnp.maximum(uncapped, survival), survival)
        if (visited := self._moves("mixing", moving)) is not None:
            survival = jnp.sum(visited * survival[None], axis=1)
        numbers = chance.share(numbers, survival)

        if self.table.maturity is not None:
            matured = chance.share(numbers[:, 0], self.maturation)
            changed = jnp.stack([numbers[:, 0] - matured, numbers[:, 1] + matured], axis=1)
            numbers = jnp.concatenate([changed, numbers[:, 2:]], axis=1)
        if (settled := self._moves("dispersal", moving)) is not None:
            numbers = chance.scatter(numbers, settled)

        if self.axes.census == "pre":
            numbers = self._aged(numbers)
        else:
            born, fecundity = self._breed(numbers, rates, chance)
            numbers = self._aged(numbers, born)
        mothers = (counted if self.axes.census == "pre" else numbers)[:, self.axes.mothers]
        exposure = Exposure(exposed, mothers, uncapped)
        return numbers, Census(counted, survival, fecundity, shortfall, exposure, self.axes)

    def _aged(self, numbers: Numbers, born: Array | None = None) -> Numbers:
        older = numbers[..., :-1]
        if self.axes.plus_group:
            older = older + numbers[..., -1:] * np.eye(self.axes.ages - 1)[None, -1:]
        return jnp.concatenate([jnp.zeros_like(older[..., :1]) if born is None else born, older], axis=-1)

    def _next_age(self, by_age: Any) -> Any:
        """At each age, the value that applies a year later."""
        xp = np if isinstance(by_age, np.ndarray) else jnp
        return xp.concatenate([by_age[..., 1:], by_age[..., -1:] * self.axes.plus_group], axis=-1)

    def _breed(self, numbers: Numbers, rates: Rates, chance: Expected) -> tuple[Float[Array, "region stage 1"], Array]:
        """The newborns, and the fecundity that made them.

        After a post-breeding year `numbers` has yet to be aged. Shifting fecundity to meet it, rather than
        ageing it first, keeps the sum over ages a plain dot product, which is about twice as fast.
        """
        axes, by_age, scale = self.axes, rates.fecundity, rates.births
        post = axes.census == "post"
        for part, factor in self._crowding("fecundity", numbers, rates, self._next_age if post else None):
            felt = part.mask(axes)[:, axes.mothers]
            if part.ages is None:
                scale = scale * jnp.where(felt[:, 0], factor, 1)
            else:
                by_age = by_age * jnp.where(felt, factor[:, None], 1)
        met = self._next_age(by_age) if post else by_age

        mothers, stages = numbers[:, axes.mothers], np.eye(len(axes.stages))
        if "male" in axes.stages:
            young = chance.offspring(mothers, met, scale / self.table.female_share)
            daughters = chance.share(young, self.table.female_share)
            born = daughters[:, None] * stages[:1] + (young - daughters)[:, None] * stages[-1:]
        else:
            born = chance.offspring(mothers, met, scale)[:, None] * stages[:1]
        return born[..., None], scale[:, None] * by_age

    def _remove(self, numbers: Numbers, values: list[Array], chance: Expected) -> tuple[Numbers, Array]:
        shortfalls = []
        for effect, wanted in zip(self.effects, values, strict=True):
            if effect.rate == "removals":
                mask = effect.mask(self.axes)
                present = jnp.sum(numbers * mask)
                enough = (wanted < present * (1 - SPARED)) & (present > 1e-15)
                share = jnp.where(enough, wanted / jnp.where(enough, present, 1), (1 - SPARED) * (wanted > 0))
                shortfalls.append(jnp.where(enough, 0, jnp.maximum(wanted - present * share, 0)))
                numbers = numbers - chance.share(numbers, share * mask)
        return numbers, jnp.array(shortfalls, float)

    def _crowding(
        self, rate: str, numbers: Numbers, rates: Rates, shift: Any = None
    ) -> Iterator[tuple[DensityDependence, Array]]:
        """Each density dependence of a rate, with its multiplier in each region."""
        for part, capacity in zip(self.density, self.capacities, strict=True):
            if part.rate == rate:
                counted, room = part.counted(self.axes), jnp.maximum(capacity * rates.capacity[:, 0, 0], 1e-15)
                yield part, part.factor(_count(numbers, shift(counted) if shift else counted) / room)

    def _moves(self, kind: str, moving: list[Array]) -> Array | None:
        flows = [
            on * flow for move, flow, on in zip(self.movement, self.flows, moving, strict=True) if move.kind == kind
        ]
        return destinations(sum(flows[1:], flows[0])) if flows else None
