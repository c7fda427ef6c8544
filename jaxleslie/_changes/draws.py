"""Posterior draws as vectors of a prepared task, and what the model gives for each."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxleslie._changes.kernels import in_lanes
from jaxleslie._compile import quick_jit
from jaxleslie._dynamics.deviations import Deviations
from jaxleslie._estimation.objective import Objective
from jaxleslie._estimation.preparation import Task
from jaxleslie._model.state_form import state_size
from jaxleslie._parameters.tree import evolve, float64
from jaxleslie._uncertainty.delta_method import Summary, yearly_rates


class Draws(NamedTuple):
    """The draws that have one life table: joint values of its task's parameters `x` and latent variables `z`."""

    task: Task
    x: Float[np.ndarray, "draw parameter"]
    z: Float[np.ndarray, "draw latent"]


@lru_cache(maxsize=32)
def _kernel(objective: Objective, summary: Summary) -> Callable[..., Any]:
    def one(inputs: Array, x: Array, z: Array, *chance: Array) -> Any:
        return summary(*objective.parts(x, inputs, z), *chance)

    return quick_jit()(lambda inputs, *lanes: jax.vmap(partial(one, inputs))(*lanes))


@float64
def over_draws(groups: Sequence[Draws], summary: Summary, chance: bool = False) -> dict[str, np.ndarray]:
    """`summary(model, counts)` for every draw, the groups' in turn.

    With `chance` it is also given a standard normal draw of the state, as `likelihood.history` takes.
    """
    parts, rng = [], np.random.default_rng(0)
    for task, x, z in groups:
        more = [rng.standard_normal((len(x), state_size(task.model)))] if chance else []
        parts.append(in_lanes(_kernel(task.objective, summary), task.inputs, x, z, *more))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def lasting_rates(model: Any, counts: Any) -> dict[str, Array]:
    """Each effect's value and the growth rate by year, with yearly noise left out."""
    calm = evolve(model, effects=tuple(e for e in model.effects if not isinstance(e, Deviations)))
    return yearly_rates(calm, counts, by_age=False)


def some_of(groups: Sequence[Draws], size: int, rng: np.random.Generator) -> list[Draws]:
    """`size` draws in all, none taken again until all have been."""
    edges = np.cumsum([0] + [len(group.x) for group in groups])
    picks = np.resize(rng.permutation(edges[-1]), size)
    rows = [picks[(picks >= edges[i]) & (picks < edges[i + 1])] - edges[i] for i in range(len(groups))]
    return [Draws(task, x[own], z[own]) for (task, x, z), own in zip(groups, rows, strict=True) if len(own)]
