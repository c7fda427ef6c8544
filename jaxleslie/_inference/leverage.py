"""How many parameters each series takes up, and the fits in which one series takes nearly all it has.

Where variances are estimated series by series, a flexible model can bend itself to pass almost exactly through
one series, at the others' expense. That series' variance then falls close to 0, and the likelihood soars for
a reason that has nothing to do with the population. Such an optimum is degenerate, like an exact fit.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxleslie._inference.criteria import criterion
from jaxleslie._inference.task import Task
from jaxleslie._solve.batch import Effort, Indices, Lanes, Solution, minimise
from jaxleslie._solve.step import CONVERGED, DEGENERATE

MOST = 0.75
"""The share of a series' surveys that the parameters may take up."""
CONTENDING = 14
"""Fits this close in AICc to the best sound one are examined; the rest have under a thousandth of its weight."""


def estimated_variances(task: Task) -> list[str]:
    return [part.name for part in task.model.observations if part.error.concentrated(task.counts[part.name])]


def leverages(
    task: Task, x: Lanes, lower: Lanes, upper: Lanes, inputs: np.ndarray, effort: Effort
) -> dict[str, Float[np.ndarray, " lane"]]:
    """Each series' share of the hat matrix's trace.

    Its information comes from the solver, with all other series unweighted.
    """
    names = list(task.counts.series)
    alone = [*names, *[""] * bool(task.model.terms)]
    rows = np.tile(inputs, (len(alone), 1, 1))
    for own, kept in zip(rows, alone, strict=True):
        for name in set(names) - {kept}:
            own[:, task.positions[1][name].weight] = 0
    lanes = np.tile(x, (len(alone), 1))
    found = minimise(task.objective, lanes, lanes, lanes, rows.reshape(len(lanes), -1), replace(effort, iterations=1))
    parts = np.nan_to_num(found.information).reshape(len(alone), len(x), *found.information.shape[1:])
    if task.model.terms:
        parts[:-1] -= parts[-1]

    total = parts.sum(axis=0)
    diagonal = np.einsum("lii->li", total)
    scale = ((lower < x) & (x < upper) & (diagonal > 0)) / np.sqrt(np.maximum(diagonal, 1e-300))
    scale = scale[:, None] * scale[:, :, None]
    inverse = np.linalg.inv(total * scale + 1e-11 * np.eye(x.shape[1])) * scale
    return {name: np.einsum("lij,lij->l", inverse, own) for name, own in zip(names, parts, strict=False)}


class Vetting:
    """Marks the contending solutions of a search as degenerate where they are.

    `contest` numbers the cells' rankings.
    """

    def __init__(
        self, task: Task, lower: Lanes, upper: Lanes, inputs: np.ndarray, effort: Effort, contest: Indices | int = 0
    ) -> None:
        self.task, self.effort, self.cells = task, effort, (lower, upper, inputs)
        self.contest = contest + np.zeros(len(lower), int)
        self.best = np.full(self.contest.max() + 1, np.inf)
        self.k = (lower < upper).sum(axis=1) + len(estimated_variances(task))
        surveys = {name: task.counts[name].weight.sum() for name in estimated_variances(task)}
        at_risk = len(task.counts.series) > 1
        self.allowed = {name: MOST * n for name, n in surveys.items() if at_risk and MOST * n < self.k.max()}

    def __call__(self, cells: Indices, solution: Solution) -> None:
        score = criterion("aicc", solution.value, self.k[cells], self.task.n)
        contest, waiting = self.contest[cells], (solution.status == CONVERGED) & bool(self.allowed)
        while True:
            waiting &= ~(score > self.best[contest] + CONTENDING)
            if not waiting.any():
                return
            lowest = np.full(len(self.best), np.inf)
            np.fmin.at(lowest, contest[waiting], score[waiting])
            lanes = np.flatnonzero(waiting & ~(score > lowest[contest] + CONTENDING))
            lower, upper, inputs = (own[cells[lanes]] for own in self.cells)
            used = leverages(self.task, solution.x[lanes], lower, upper, inputs, self.effort)
            bent = np.any([used[name] > most for name, most in self.allowed.items()], axis=0)
            solution.status[lanes[bent]], waiting[lanes] = DEGENERATE, False
            np.fmin.at(self.best, contest[lanes[~bent]], score[lanes[~bent]])
