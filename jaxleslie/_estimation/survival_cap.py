"""Survival that a model takes past 1. The projection caps it, which makes the model other than it was written."""

from itertools import combinations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxleslie._caveats import Caveat
from jaxleslie._compile import quick_jit
from jaxleslie._demography.curves import Curve
from jaxleslie._demography.life_table import LifeTable
from jaxleslie._dynamics.census import Census
from jaxleslie._dynamics.deviations import Deviations
from jaxleslie._dynamics.impacts import Impact
from jaxleslie._dynamics.steps import Steps
from jaxleslie._estimation.objective import Objective
from jaxleslie._estimation.preparation import Task, Vector
from jaxleslie._model import likelihood
from jaxleslie._model.model import Model
from jaxleslie._parameters.parameter import has_free
from jaxleslie._parameters.tree import evolve

OFTEN = 0.01
"""Chance may take survival past 1 in up to this share of years without a warning."""
HISTORIES = 200
REMEDY = 'Put the effects on survival on the logit scale (rule = "logit"), or bound them.'


def is_capped(census: Census) -> Bool[Array, ""]:
    """Whether the cap held down the survival of any animals in a year."""
    animals, uncapped = census.exposure.animals, census.exposure.uncapped
    ages = census.axes.ages - (not census.axes.plus_group)  # without a plus group, the oldest die anyway
    return jnp.any(((uncapped > 1 + 1e-9) & (animals > 0))[..., :ages])


def _may_be_capped(model: Model) -> bool:
    """False where nothing can raise survival but steps that are bounded and do not compound."""
    raising = [e for e in model.effects if e.rate in ("survival", "linked") and not isinstance(e, Impact)]
    crowded = any(part.rate == "survival" for part in model.density)
    table = model.life_table
    bounded_table = isinstance(table, LifeTable) and not isinstance(table.survival, Curve) and not raising
    if (
        crowded
        or (has_free(table) and not bounded_table)
        or any(e.rule != "logit" and not isinstance(e, Steps) for e in raising)
    ):
        return True
    return any(
        (a.mask(model.axes) * b.mask(model.axes)).any() and (a.rule, b.rule) != ("logit", "logit")
        for a, b in combinations(raising, 2)
    )


@quick_jit(0)
def _capped_years(objective: Objective, x: Any, z: Any, inputs: Any) -> Bool[Array, "history year"]:
    """One row for the fitted history and, with process error, more for others that it could have had."""
    model, counts = objective.parts(x, inputs, z)
    years = likelihood.years_of(model, counts)

    def history(index: Array) -> Array:
        def redrawn(i: int, effect: Any) -> Any:
            if not isinstance(effect, Deviations) or effect.span is None:
                return effect
            key = jax.random.fold_in(jax.random.key(i), index)
            drawn = jax.random.normal(key, effect.innovations.shape)
            return evolve(effect, innovations=jnp.where(index == 0, effect.innovations, drawn))

        effects = tuple(redrawn(i, effect) for i, effect in enumerate(model.effects))
        return likelihood.run(evolve(model, effects=effects), years, is_capped)[:-1]

    return jax.vmap(history)(jnp.arange(1 + HISTORIES * bool(likelihood.innovations(model))))


def capping(task: Task, x: Vector, z: Vector) -> list[Caveat]:
    """A warning if survival passes 1 in the fitted years, or if the fitted process error would often take it there."""
    if not _may_be_capped(task.model):
        return []
    steps = len(likelihood.years_of(task.model, task.counts)) - 1
    fitted, *possible = np.asarray(_capped_years(task.objective, x, z, task.inputs))[:, :steps]
    if fitted.size and possible and np.mean(possible) > OFTEN:
        found = f"process error takes survival past 1 in {np.mean(possible):.0%} of years"
    elif fitted.any():
        years = [str(likelihood.years_of(task.model, task.counts)[year]) for year in np.flatnonzero(fitted)]
        found = f"the fit takes survival past 1 in {', '.join(years[:8])}{', ...' * (len(years) > 8)}"
    else:
        return []
    message = f"Capped: {found}. It is held at 1 there, so the effects do less than their estimates say."
    return [Caveat("survival_capped", message, REMEDY)]
