"""Draws of all that a result leaves uncertain: its parameters, and any deviations."""

import numpy as np

from jaxleslie import _limits
from jaxleslie._bayes.posterior import Posterior
from jaxleslie._caveats import Caveat
from jaxleslie._changes.draws import Draws
from jaxleslie._changes.result import Changes
from jaxleslie._errors import InputError, at_least, between
from jaxleslie._estimation.fit_record import Optimum
from jaxleslie._forecast.noisy_draws import noisy_draws
from jaxleslie._solve.step import CONVERGED
from jaxleslie._uncertainty import bootstrap


def _parameter_draws(result: Optimum | Posterior, draws: int, seed: int) -> tuple[np.ndarray, np.ndarray, list[Caveat]]:
    rng = np.random.default_rng(seed)
    if isinstance(result, Posterior):
        picks = rng.choice(result.deviance.size, draws, replace=draws > result.deviance.size)
        x, z = result._vectors()
        return x[picks], z[picks], []
    if not result.converged:
        raise InputError(f"The fit is not at an optimum ({result.status}), so it cannot be forecast or drawn from.")
    task = result._task
    if not task.noisy:
        found = bootstrap.refit_all(task, task.inputs_with(values=bootstrap.simulate(result, draws, seed)))
        usable = found.status == CONVERGED
        if usable.mean() < 0.5:
            raise InputError("Most refits to simulated data are degenerate or do not converge. Simplify the model.")
        return found.x[usable], np.zeros((usable.sum(), 0)), bootstrap.losses(~usable)
    return noisy_draws(result, draws, rng)


def joint_draws(result: Optimum | Posterior | Changes, draws: int, seed: int) -> tuple[list[Draws], list[Caveat]]:
    """The draws, in a group for each life table; and the result's warnings, since they are no better than it."""
    if not isinstance(result, Optimum | Posterior | Changes):
        raise InputError(f"Expected a Fit, Posterior or Changes, not {type(result).__name__}. A grid has `best`.")
    between(draws, 1, _limits.DRAWS, "draws")
    at_least(seed, 0, "seed")
    if isinstance(result, Changes):
        groups, warnings = result._draws(draws, seed)
    else:
        x, z, warnings = _parameter_draws(result, draws, seed)
        groups = [Draws(result._task, x, z)]
    return groups, list(dict.fromkeys([*result.warnings, *warnings]))
