"""Standard deviations that the solver moves as variances.

A likelihood that depends on an sd only through its square has no slope at 0. A bounded solver that lands there
would stay, even where the slope in the variance points inward. A problem lists such slots in `variances`.
"""

from typing import Any

import numpy as np

FLOOR = 1e-7
"""The sd that stands in for 0, where the slope in the variance is a limit."""


def _marked(problem: Any, x: Any) -> np.ndarray | None:
    if not (slots := getattr(problem, "variances", ())):
        return None
    marked = np.zeros(np.shape(x), bool)
    marked[..., list(slots)] = True
    return marked


def squared(problem: Any, x: Any, xp: Any = np) -> Any:
    """From the model's scale to the solver's."""
    marked = _marked(problem, x)
    return x if marked is None else xp.where(marked, xp.where(marked, x, 0) ** 2, x)


def rooted(problem: Any, x: Any, xp: Any = np, floor: float = 0.0) -> Any:
    """From the solver's scale to the model's."""
    marked = _marked(problem, x)
    return x if marked is None else xp.where(marked, xp.sqrt(xp.where(marked, xp.maximum(x, floor**2), 1)), x)


def stretch(problem: Any, x: Any, xp: Any = np) -> Any:
    """The slope of each of the solver's values in the model's, at the solver's `x`."""
    marked = _marked(problem, x)
    return xp.ones_like(x) if marked is None else xp.where(marked, 2 * rooted(problem, x, xp, FLOOR), 1)
