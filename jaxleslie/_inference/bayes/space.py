"""The space that samplers work in, where the prior is standard normal in every dimension."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from jaxleslie._errors import InputError, choose
from jaxleslie._inference.starts import size_names
from jaxleslie._inference.task import Task
from jaxleslie._model import likelihood
from jaxleslie._observation.kinds import Count
from jaxleslie._parameters.prior import Prior, weak_prior
from jaxleslie._parameters.tree import evolve
from jaxleslie._solve.devices import Kernel

Standard = Float[Array, " dimension"]
Vector = Float[Array, " parameter"]
WIDTH = 256


class Backwards(NamedTuple):
    """The prior is put on one prediction, and the initial size (`slot`) is solved from it."""

    series: str
    survey: int
    slot: int
    prior: Prior


def _backwards(task: Task, series: str, year: int) -> Backwards:
    tallies = {part.name: part for part in task.model.observations if isinstance(part, Count)}
    choose(series, tallies, "count series to solve backwards from,")
    data, sizes = task.counts[series], {name for name, _ in size_names(task.model).values()}
    choose(year, data.years, f"survey year of {series},")
    survey = data.years.index(year)
    if len(sizes) != 1 or (data.sd is None and data.cv is None) or not data.values[survey] > 0:
        raise InputError(
            f"The backwards solve needs one estimated initial size, and a positive {series} in {year} with its own sd or cv."
        )
    value = float(data.values[survey])
    sd = float(data.sd[survey] if data.sd is not None else data.cv[survey] * value)
    return Backwards(series, survey, task.layout.names.index(sizes.pop()), Prior("normal", value, sd))


class Space:
    """Dimensions are the estimated parameters in order, then any latent variables.

    A whole-number parameter takes its prior's mass on each whole number. One that another limits, as a
    knife edge's start limits its length, has that mass cut off at the limit and scaled to sum to 1.
    """

    def __init__(self, task: Task, backwards: tuple[str, int] | None) -> None:
        self.task, self.slots = task, np.flatnonzero(task.free)
        self.size = len(self.slots) + task.objective.latent.size
        self.backwards = backwards and _backwards(task, *backwards)
        self.priors: dict[int, Prior] = {}
        for slot in self.slots:
            lower, upper, stated = task.lower[slot], task.upper[slot], task.layout.specs[slot].prior
            if stated is not None:
                stated.check(task.layout.names[slot], lower - 1e-9, upper + 1e-9)
            self.priors[slot] = stated or weak_prior(float(task.start[slot]), float(lower), float(upper))
        self.masses = {slot: self._mass(slot) for slot in self.slots if task.whole[slot]}
        self.weigh = Kernel(jax.vmap(self.log_weight), batched=1)
        self.describe = Kernel(jax.vmap(self._describe), batched=1)

    def _mass(self, slot: int) -> tuple[np.ndarray, np.ndarray]:
        """A whole-number parameter's values, and the prior mass of each."""
        prior, lower, upper = self.priors[slot], self.task.lower[slot], self.task.upper[slot]
        values = np.arange(np.ceil(lower), np.floor(upper) + 1)
        if prior.family == "uniform":
            return values, 1.0 * ((values >= prior.a) & (values <= prior.b))
        edges = np.maximum(np.append(values - 0.5, values[-1] + 0.5), 1e-9 if prior.logged else -np.inf)
        return values, np.diff(np.asarray(ndtr(prior.to_normal(edges, -np.inf, np.inf))))

    def allowed(self, slot: int, x: Any) -> Any:
        """The mass of each value of a whole-number parameter, given the others in `x`."""
        (values, mass), limit = self.masses[slot], self.task.layout.specs[slot].sum_limit
        if limit is None or limit[0] not in self.task.layout.names:
            return mass
        return mass * (values + x[self.task.layout.names.index(limit[0])] <= limit[1])

    def natural(self, z: Standard) -> tuple[Vector, Array]:
        """The task's vector and the latent variables. Under a backwards solve, the size's slot holds its target."""
        task, x = self.task, list(self.task.start)
        limited = [task.layout.specs[slot].sum_limit is not None for slot in self.slots]
        for i in np.argsort(limited, kind="stable"):
            slot = self.slots[i]
            if slot in self.masses:
                below = jnp.asarray(self.allowed(slot, x)) @ np.triu(np.ones((len(self.masses[slot][0]),) * 2))
                index = jnp.sum(below[:-1] < jnp.maximum(ndtr(z[i]), 1e-300) * below[-1])
                x[slot] = jnp.where(below[-1] > 0, self.masses[slot][0][0] + index, jnp.nan)
            elif self.backwards and slot == self.backwards.slot:
                x[slot] = self.backwards.prior.from_normal(z[i], 0, np.inf)
            else:
                x[slot] = self.priors[slot].from_normal(z[i], task.lower[slot], task.upper[slot])
        return jnp.stack(x), z[len(self.slots) :]

    def standard(self, x: np.ndarray, latent: np.ndarray) -> np.ndarray:
        """A point near `x`, for samplers to start from. Whole-number and backwards dimensions get 0."""
        special = {*self.masses, *([self.backwards.slot] if self.backwards else [])}
        z = [
            0.0 if s in special else self.priors[s].to_normal(x[s], self.task.lower[s], self.task.upper[s])
            for s in self.slots
        ]
        return np.append(z, latent)

    def _fit(self, x: Vector, latent: Array) -> tuple[Array, Array]:
        """The log likelihood, less the latent variables' prior and any survey that is a prior; and that survey's prediction."""
        model, counts = self.task.objective.parts(x, self.task.inputs, latent)
        predicted = likelihood.predict(model, likelihood.survey_years(counts))
        pinned = jnp.ones(())
        if self.backwards:
            name, survey = self.backwards[:2]
            weight = counts[name].weight * (np.arange(len(counts[name].years)) != survey)
            counts, pinned = (
                evolve(counts, series=counts.series | {name: evolve(counts[name], weight=weight)}),
                predicted[name][survey],
            )
        parts = likelihood.log_densities(model, counts, predicted)
        return sum(
            (own for name, own in parts.items() if name not in likelihood.innovations(model)), jnp.zeros(())
        ), pinned

    def solve(self, x: Vector, latent: Array) -> tuple[Vector, Array]:
        """The vector with its initial size solved for, and the log likelihood there; -inf if it cannot be.

        The secant method runs on logarithms. Where dynamics scale with size, its first step is exact.
        """
        if not self.backwards:
            return x, self._fit(x, latent)[0]
        slot, target = self.backwards.slot, jnp.log(x[self.backwards.slot])

        def step(carry: Any) -> Any:
            i, size, before, missed, _ = carry
            value, pinned = self._fit(x.at[slot].set(jnp.exp(size)), latent)
            miss = jnp.log(pinned) - target
            slope = jnp.where(i > 0, jnp.clip((miss - missed) / (size - before), 0.02, 50), 1)
            return i + 1, size - jnp.clip(miss / slope, -25, 25), size, miss, value

        def going(carry: Any) -> Array:
            return (carry[0] < 40) & (jnp.abs(carry[3]) > 1e-10)

        start = 0, jnp.log(self.task.start[slot]), jnp.zeros(()), jnp.ones(()), jnp.zeros(())
        _, _, size, miss, value = lax.while_loop(going, step, start)
        size = jnp.exp(size)
        solved = (jnp.abs(miss) <= 1e-10) & (size >= self.task.lower[slot]) & (size <= self.task.upper[slot])
        return x.at[slot].set(size), jnp.where(solved, value, -jnp.inf)

    def differentiable(self, x: Vector, latent: Array) -> Array:
        """`solve`'s log likelihood, with a gradient: one Newton step from the solution carries it."""
        if not self.backwards:
            return self._fit(x, latent)[0]
        slot = self.backwards.slot
        solved, value = self.solve(*lax.stop_gradient((x, latent)))
        size = solved[slot]
        pinned, slope = jax.jvp(lambda size: self._fit(x.at[slot].set(size), latent)[1], (size,), (jnp.ones(()),))
        size = size - (pinned - x[slot]) / lax.stop_gradient(slope)
        return jnp.where(jnp.isfinite(value), self._fit(x.at[slot].set(size), latent)[0], -jnp.inf)

    def log_weight(self, z: Standard) -> Array:
        x, value = self.solve(*self.natural(z))
        return jnp.where(jnp.isfinite(value + x.sum()), value, -jnp.inf)

    def _describe(self, z: Standard) -> tuple[Vector, Array]:
        x, latent = self.natural(z)
        return self.solve(x, latent)[0] if self.backwards else x, latent


class Draws(NamedTuple):
    """A sampler's output, in natural values. `ess` is given by samplers that have no chains to compare."""

    x: Float[np.ndarray, "chain draw parameter"]
    latent: Float[np.ndarray, "chain draw latent"]
    figures: dict[str, float]
    problems: list[str]
    ess: float | None = None


def draws_at(space: Space, z: Float[np.ndarray, "chain draw dimension"], *rest: Any) -> Draws:
    x, latent = space.describe.map(WIDTH, z.reshape(-1, space.size))
    return Draws(x.reshape(*z.shape[:2], -1), latent.reshape(*z.shape[:2], latent.shape[-1]), *rest)
