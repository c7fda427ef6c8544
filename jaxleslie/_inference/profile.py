"""Profile curves, split by series, and two-parameter surfaces."""

from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxleslie._errors import InputError, at_least
from jaxleslie._inference.derived import Quantities
from jaxleslie._inference.intervals import Intervals, improved, limit_columns, limit_warnings, profile_limits
from jaxleslie._inference.limits import BetterOptimum, Limits, best_of, watch
from jaxleslie._inference.objective import Objective
from jaxleslie._inference.optimum import Optimum, normal_quantile
from jaxleslie._inference.pins import Pins
from jaxleslie._model import likelihood
from jaxleslie._parameters.tree import as_floats
from jaxleslie._solve.devices import Kernel
from jaxleslie._solve.search import Cells, search
from jaxleslie._solve.step import CONVERGED
from jaxleslie._text import Columns, Displayed, frame

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Profile(Intervals):
    """Profile intervals, and the curves behind them."""

    points: dict[str, Any]

    def curves(self) -> "pd.DataFrame":
        """The deviance at each value of each quantity: in total (`series` is empty), and each series' part."""
        return frame(self.points)


@lru_cache(maxsize=16)
def _by_series(objective: Objective) -> Kernel:
    def split(x: Array, inputs: Array) -> dict[str, Array]:
        model, counts = objective.parts(x, inputs, objective.latent_at(x, inputs))
        return likelihood.log_densities(model, counts, likelihood.predict(model, likelihood.survey_years(counts)))

    return Kernel(jax.vmap(split, (0, None)), batched=1, shared=1)


def _spans(pins: Pins, limits: Limits, points: int) -> Float[np.ndarray, "quantity point"]:
    """Values that run a little past each interval."""
    ends = np.where(np.isfinite(limits.value), limits.value, pins.estimate + np.array([[-3], [3]]) * pins.scale)
    ends = np.clip(ends + 0.2 * (ends - pins.estimate), pins.lower, pins.upper)
    return np.linspace(ends[0], ends[1], points, axis=1)


def _curves(optimum: Optimum, pins: Pins, limits: Limits, points: int) -> dict[str, Any]:
    task, spans = pins.task, _spans(pins, limits, points)
    which = np.repeat(np.flatnonzero(~pins.searched), points)
    target = spans[~pins.searched].ravel()
    side = (target > pins.estimate[which]).astype(int)
    with np.errstate(all="ignore"):
        share = np.nan_to_num(
            (target - pins.estimate[which]) / (limits.value[side, which] - pins.estimate[which]), posinf=0, neginf=0
        )
    x = task.start + share[:, None] * (limits.x[side, which] - task.start)
    flat = np.zeros(len(x))
    found = watch(pins, pins.solve(which, target, flat, x, task.inputs, warm=True), optimum.nll)
    other = watch(pins, best_of(pins, which, target, flat, found.x, np.random.default_rng(0)), optimum.nll)
    swap = other.usable & (~found.usable | (other.nll < found.nll))
    for kept, field in zip(found, other, strict=True):
        kept[swap] = field[swap]

    parts = _by_series(task.objective).map(task.effort().width, np.vstack([task.start, found.x]), shared=(task.inputs,))
    deviances = {"": 2 * (found.nll - optimum.nll)} | {name: 2 * (own[0] - own[1:]) for name, own in parts.items()}
    return {
        "name": np.tile(np.array(pins.names)[which], len(deviances)).tolist(),
        "value": np.tile(found.position, len(deviances)),
        "series": np.repeat(list(deviances), len(which)).tolist(),
        "deviance": np.concatenate([np.where(found.usable, own, np.nan) for own in deviances.values()]),
    }


def profile(optimum: Optimum, of: Quantities, level: float, points: int) -> Profile:
    at_least(points, 3, "points")
    root, fit = normal_quantile(level), optimum
    while True:
        fit, pins, limits = profile_limits(fit, of, lambda _, pins: np.full(len(pins.names), root))
        if not fit.converged or pins.searched.all():
            raise InputError(
                f"There is nothing to profile: the fit's status is {fit.status!r}, or no quantity is continuous."
            )
        try:
            curves = _curves(fit, pins, limits, points)
        except BetterOptimum as better:
            found = improved(fit, better)
            if found.converged and found.nll < fit.nll - 1e-6:
                fit = found
                continue
            pins.beside_degenerate = True
            curves = _curves(fit, pins, limits, points)
        warnings = limit_warnings(optimum, fit, pins, limits)
        return Profile(fit, "profile", level, limit_columns(pins, limits), tuple(warnings), curves)


@dataclass(frozen=True, eq=False, repr=False)
class Surface(Displayed):
    """`deviance[i, j]` is the profile deviance at `x[i]`, `y[j]`; NaN where the refit failed."""

    names: tuple[str, str]
    estimate: Float[np.ndarray, "2"]
    x: Float[np.ndarray, " x"]
    y: Float[np.ndarray, " y"]
    deviance: Float[np.ndarray, "x y"]
    warnings: tuple[str, ...]

    def _heading(self) -> list[str]:
        return [f"Profile surface of {self.names[0]} and {self.names[1]}, on {len(self.x)} by {len(self.y)} points"]

    def _columns(self) -> Columns:
        x, y = np.meshgrid(self.x, self.y, indexing="ij")
        return {self.names[0]: x.ravel(), self.names[1]: y.ravel(), "deviance": self.deviance.ravel()}

    def _shown(self) -> Columns:
        return {
            "name": self.names,
            "from": [self.x[0], self.y[0]],
            "to": [self.x[-1], self.y[-1]],
            "estimate": self.estimate,
        }


def surface(optimum: Optimum, names: tuple[str, str], values: tuple[Any, Any], points: int) -> Surface:
    at_least(points, 3, "points")
    fit, pins, limits = profile_limits(optimum, list(names), lambda _, pins: np.full(len(pins.names), 3.0))
    if len(set(pins.names)) != 2 or len(pins.names) != 2:
        raise InputError(f"A surface needs two different single parameters, not {', '.join(pins.names)}.")
    axes = [
        span if own is None else np.ravel(as_floats(own, "values"))
        for span, own in zip(_spans(pins, limits, points), values, strict=True)
    ]
    for i, axis in enumerate(axes):
        if not np.all((pins.lower[i] <= axis) & (axis <= pins.upper[i])):
            raise InputError(f"The values for {names[i]} must lie in [{pins.lower[i]:g}, {pins.upper[i]:g}].")

    task, place = pins.task, np.array(list(np.ndindex(len(axes[0]), len(axes[1]))))
    x = np.tile(task.start, (len(place), 1))
    x[:, pins.slots] = np.column_stack([axes[0][place[:, 0]], axes[1][place[:, 1]]])
    held = task.held(x, np.isin(np.arange(x.shape[1]), pins.slots))
    cells = Cells(x, *held, np.tile(task.inputs, (len(x), 1)), place.astype(float))
    best = search(task.objective, cells, 3, task.effort(), np.random.default_rng(0)).best
    nll = np.where(best.status == CONVERGED, best.value, np.nan)
    if np.any(nll < fit.nll - 1e-5):
        found = improved(fit, BetterOptimum(best.x[np.nanargmin(nll)]))
        fit = found if found.converged else fit
        nll[nll < fit.nll - 1e-5] = np.nan
    warnings = [text for text in fit.warnings if text.startswith(("Refitted", "Not converged", "Degenerate"))]
    estimate = fit._task.start[pins.slots]
    return Surface(names, estimate, axes[0], axes[1], 2 * (nll - fit.nll).reshape(len(axes[0]), -1), tuple(warnings))
