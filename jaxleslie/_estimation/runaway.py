"""Parameters that have no finite optimum.

Where the likelihood only levels off as a parameter grows, the solver stops wherever the gains become too small,
and the gradient and Hessian there look like those of a minimum. Only a refit much further out can tell.
"""

import numpy as np

from jaxleslie._caveats import Caveat
from jaxleslie._estimation.curvature import Curvature
from jaxleslie._estimation.preparation import Task, Vector
from jaxleslie._solve.batch import minimise

VAGUE = 3
"""An estimate is examined if its error is this many times its size. On a level tail, the ratio is 20 or more."""
FURTHEST = 100
"""It is moved by up to this many times its size."""


def runaways(task: Task, x: Vector, nll: float, curvature: Curvature, converged: bool) -> list[Caveat]:
    """A warning that names each parameter which fits no worse when it is held far beyond its estimate."""
    unbounded = task.free & ~task.whole & (x != 0) & np.isinf(np.where(x > 0, task.upper, task.lower))
    if converged:
        se, size = np.sqrt(np.diag(curvature.covariance)), np.maximum(np.abs(x), 1)
        suspects = unbounded & (se > VAGUE * np.abs(x)) & ~curvature.undetermined(np.eye(len(x)))
        # Two standard errors raise the nll of a true minimum by about 2.
        distance, slack = np.minimum(2 * se, FURTHEST * size), 1e-6
    else:  # the solver may have run out of iterations on its way to infinity
        suspects = unbounded & (np.abs(x) > FURTHEST * np.maximum(np.abs(task.start), 1))
        distance, slack = FURTHEST * np.abs(x), 0.0
    slots = np.flatnonzero(suspects)
    if not len(slots):
        return []

    # Going out in stages lets the other parameters follow, and shows whether the nll falls all the way.
    lanes, own = np.tile(x, (len(slots), 1)), slots[:, None] == np.arange(len(x))
    values, level = np.full(len(slots), nll), np.ones(len(slots), bool)
    for share in (0.1, 1):
        lanes = task.moved(lanes, own, x + share * np.sign(x) * distance)
        found = minimise(task.objective, lanes, *task.held(lanes, own), task.inputs, task.effort(1, 100, 1e-10))
        level &= found.value < values + slack
        lanes, values = found.x, found.value
        if not level.any():
            return []
    names = ", ".join(task.layout.names[slot] for slot in slots[level])
    message = (
        f"No finite optimum: the fit is no worse however far {names} may grow, so the value shown is only "
        "where the solver stopped."
    )
    return [Caveat("no_finite_optimum", message, "Fix or bound it, or add data that set its scale.")]
