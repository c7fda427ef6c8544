"""Doubts that are peculiar to a fit with process noise."""

from typing import Any

import numpy as np

from jaxleslie._caveats import Caveat
from jaxleslie._compile import quick_jit
from jaxleslie._estimation.examination import latent_mode
from jaxleslie._estimation.integration import Filtered
from jaxleslie._estimation.leverage import sd_slots
from jaxleslie._estimation.preparation import Task, Vector
from jaxleslie._estimation.starting_values import size_names
from jaxleslie._model import likelihood
from jaxleslie._observation.families import Poisson
from jaxleslie._parameters.tree import to_numpy
from jaxleslie._solve.variances import FLOOR

STRAY = 1.0
"""The filter is doubted if its nll is this far from Laplace's: about half of what sets a 95% profile limit."""
FEW = 10
"""Numbers of animals below this are not near normal. Both limits are conventions."""


def zero_sds(task: Task, x: Vector) -> list[int]:
    """The slots of the process sds that are estimated at 0."""
    return [slot for slot in task.objective.variances if task.free[slot] and x[slot] <= FLOOR]


def collapse(task: Task, x: Vector, degenerate: bool) -> list[Caveat]:
    """A free initial size can meet the first survey exactly, so the likelihood has no bound as that series' sd falls.

    What is left once that ridge is set aside is often the corner with no process noise at all.
    """
    model, sds = task.model, task.objective.variances
    if not task.noisy or model.restricted or model.initial.sd is not None or not (sd_slots(task) and size_names(model)):
        return []
    if not degenerate and not (sds and len(zero_sds(task, x)) == len(sds)):
        return []
    message = (
        "Process and survey noise are not told apart: with the initial size free, maximum likelihood "
        f"tends to give {'all' if degenerate else 'none'} of the noise to the process, as it has here."
    )
    return [
        Caveat("noise_collapsed", message, "Use the restricted likelihood (--restricted), or fix the surveys' sds.")
    ]


@quick_jit(0)
def _filtered(objective: Any, x: Any, inputs: Any) -> Any:
    model, counts = objective.parts(x, inputs)
    return likelihood.filtered_loss(model, counts, objective.filtered).nll


@quick_jit(0)
def _totals(objective: Any, x: Any, inputs: Any, z: Any) -> Any:
    model, counts = objective.parts(x, inputs, z)
    return likelihood.history(model, counts, lambda census: census.total())


def straying(task: Task, x: Vector, z: Any) -> list[Caveat]:
    """Where the filter's normal approximations fail: with large noise, and with few animals."""
    found, few, objective = [], [], task.objective
    if objective.filtered:
        apart = abs(float(_filtered(objective, x, task.inputs)) - latent_mode(task, x, z)[0])
        if not apart < STRAY:
            message = f"The filter strays: at these estimates its nll is {apart:.1f} from Laplace's."
            remedy = "Check the fit with `sample`." if task.model.by_chance else 'Use likelihood = "laplace".'
            found.append(Caveat("filter_strays", message, remedy))
    if isinstance(objective, Filtered) or task.model.by_chance:
        counted = (part for part in task.model.observations if part.sees_animals and isinstance(part.error, Poisson))
        few = [part.name for part in counted if np.quantile(task.counts[part.name].values, 0.25) < FEW]
    if task.model.demographic and to_numpy(_totals(objective, x, task.inputs, z)).min() < FEW:
        few.append("the population")
    if few:
        message = (
            f"Small numbers: the filter takes {' and '.join(few)} as normal, which fails below about {FEW} animals."
        )
        remedy = "Treat the errors as rough." if task.model.by_chance else 'Use likelihood = "laplace".'
        found.append(Caveat("filter_small_numbers", message, remedy))
    return found
