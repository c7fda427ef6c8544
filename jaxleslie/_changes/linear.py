"""A linear, Gaussian stand-in for the model, in which the terms integrate out in closed form.

About a reference path, the log likelihood is `constant - |data - root * (slopes @ terms)|^2 / 2`. It only guides the
search: `correction.py` reweights every draw by the real likelihood.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxleslie._changes.unknowns import WIDTH, Terms, Unknowns, Variances, in_lanes
from jaxleslie._errors import InputError

Rows = Float[np.ndarray, "draw row"]
Vector = Float[np.ndarray, " _"]
SLOPE_WIDTH, TINY = 16, 1e-30
GRID = np.linspace(-7.9, 7.9, WIDTH)
"""The scores of an error's variance at which its density is tabulated."""


class Weighted(NamedTuple):
    """The parts of the stand-in that depend on the error variances."""

    constant: Float[np.ndarray, " draw"]
    data: Rows
    root: Rows


class Linear:
    """A row is a prediction on the log scale, where populations are nearly linear, or a score of an extra term.

    The model is linearised about `terms`, and each error's density is expanded about the predictions `centre`: by
    default those at `terms`. Rows whose errors are known are folded into as many as there are terms, if that is fewer.
    """

    def __init__(self, unknowns: Unknowns, terms: Vector, variances: Vector, centre: Vector | None = None) -> None:
        self.unknowns, self.terms = unknowns, terms
        task, size = unknowns.task, unknowns.size
        outputs = in_lanes(unknowns.kernels.value, unknowns.recipe, terms[None], variances[None])[0][0]
        shapes = {part.name: np.shape(task.counts[part.name].values) for part in task.model.observations}
        uncertain = [np.full(np.prod(shape), name in unknowns.series_variance) for name, shape in shapes.items()]
        self._seen = seen = sum(map(len, uncertain))
        scores = np.zeros(len(outputs) - seen - 1, bool)
        self._kept = np.append(np.concatenate(uncertain), scores)
        self.rows = int(self._kept.sum()) + min(int((~self._kept).sum()), size)

        lanes = -(-size // self.rows)
        directions = np.eye(lanes * self.rows, size).reshape(lanes, self.rows, size)
        slopes = np.hstack([*self._slopes(np.tile(terms, (lanes, 1)), np.tile(variances, (lanes, 1)), directions)])
        slopes, self._reference = slopes[:, :size], outputs[:-1]
        if not (np.isfinite(slopes).all() and np.isfinite(outputs).all()):
            raise InputError("The model's predictions are not finite near its starting values. Check it with `fit`.")
        self._logged = np.append(outputs[:seen] > TINY, scores)
        self._centre = (
            self._reference if centre is None else np.where(self._logged & (centre > TINY), centre, outputs[:-1])
        )
        self._log_slopes = _ratio(slopes[:-1], np.where(self._logged, self._reference, 0)[:, None])

        parts = np.split(self._centre, np.cumsum(list(map(len, uncertain))))
        by_name = {name: own.reshape(shape) for (name, shape), own in zip(shapes.items(), parts, strict=False)}
        tried = np.tile(variances, (len(GRID), 1))
        tried[:, list(unknowns.series_variance.values())] = GRID[:, None]
        totals, gradient, root = in_lanes(unknowns.kernels.errors, (unknowns.recipe, terms, by_name), tried)
        self._tabulate(totals, gradient, root, list(map(len, uncertain)))

        # An extra term pulls as its gradient does, whatever its scores' own values.
        pull = np.linalg.lstsq(slopes[seen:-1].T, slopes[-1])[0]
        known_root = np.append(root[0] * slopes[:seen].any(axis=1), np.ones(len(pull)))[~self._kept]
        known_data = np.append(_ratio(gradient[0], root[0]), pull)[~self._kept] * (known_root > 0)
        scaled = slopes[:-1] / self._relative(outputs[None]).T
        basis = np.linalg.qr(known_root[:, None] * scaled[~self._kept])[0]
        self._fold, self._known_data = basis.T * known_root[None], basis.T @ known_data
        # What the folding leaves out still counts when one life table is compared with another.
        outside = known_data - known_root * self._moved(outputs[None])[0, ~self._kept]
        outside -= basis @ (basis.T @ outside)
        self._constant += outputs[-1] + (known_data @ known_data - outside @ outside) / 2

        self.slopes = self._folded(scaled[None])[0]
        self._offset = self.slopes @ terms - self._folded(self._moved(outputs[None])[..., None])[0, :, 0]
        products = [self.slopes[:, own] @ self.slopes[:, own].T for own in unknowns.alike]
        self._products = np.reshape(products, (len(products), self.rows**2))

    def _tabulate(self, totals: np.ndarray, gradient: np.ndarray, root: np.ndarray, sizes: list[int]) -> None:
        """Keep how each uncertain row depends on its series' variance, in forms that are nearly straight lines."""
        owners = np.array(
            [self.unknowns.series_variance.get(p.name, -1) for p in self.unknowns.task.model.observations]
        )
        kept = np.repeat(owners, sizes) >= 0
        self._owners, self._constant = np.repeat(owners, sizes)[kept], totals[0, owners < 0].sum()
        constants = np.repeat(totals / np.array([sizes]), sizes, axis=1) + _ratio(gradient, root) ** 2 / 2
        table = np.stack([constants, _ratio(gradient, root**2), np.log(np.maximum(root, TINY**3))], axis=-1)
        self._table = table[:, kept].swapaxes(0, 1).reshape(-1, 3)

    def predictions(self, terms: Vector) -> Vector:
        """The stand-in's own, kept within a factor of e of the last centre."""
        change = np.log(self._relative(np.append(self._reference, 0)[None])[0]) + self._log_slopes @ (
            terms - self.terms
        )
        return self._centre * np.exp(np.clip(change, -1, 1))

    def _slopes(self, terms: Terms, variances: Variances, directions: np.ndarray) -> np.ndarray:
        unknowns = self.unknowns
        return in_lanes(unknowns.kernels.slopes, unknowns.recipe, terms, variances, directions, width=SLOPE_WIDTH)

    def _folded(self, outputs: Float[np.ndarray, "draw output column"]) -> Float[np.ndarray, "draw row column"]:
        if self._kept.all():
            return outputs
        return np.concatenate([outputs[:, self._kept], self._fold @ outputs[:, ~self._kept]], axis=1)

    def weighted(self, variances: Variances) -> Weighted:
        size, known = len(variances), len(self._known_data)
        place = np.clip((variances[:, self._owners] - GRID[0]) / (GRID[1] - GRID[0]), 0, len(GRID) - 1.001)
        below = place.astype(int) + len(GRID) * np.arange(len(self._owners))[None]
        low, high = self._table.take(below, axis=0), self._table.take(below + 1, axis=0)
        constants, misses, log_roots = np.moveaxis(low + (place % 1)[..., None] * (high - low), -1, 0)
        root = np.hstack([np.exp(log_roots), np.ones((size, known))])
        data = np.hstack([misses, np.broadcast_to(self._known_data, (size, known))]) + self._offset[None]
        return Weighted(self._constant + constants.sum(axis=1), root * data, root)

    def covariance(self, sds: Terms, root: Rows) -> Float[np.ndarray, "draw row row"]:
        """That of the data, over the terms' prior and the errors."""
        steps = sds[:, : self.unknowns.steps]
        taken = np.argsort(-steps, axis=1)[:, : np.count_nonzero(steps, axis=1).max()]
        pushed = self.slopes.T[taken] * np.take_along_axis(steps, taken, axis=1)[..., None]
        found = np.ascontiguousarray(pushed.swapaxes(1, 2)) @ pushed
        found += (sds[:, [own[0] for own in self.unknowns.alike]] ** 2 @ self._products).reshape(found.shape)
        found *= root[:, :, None] * root[:, None]
        np.einsum("dii->di", found)[:] += 1
        return found

    def log_evidence(self, sds: Terms, weighted: Weighted) -> Float[np.ndarray, " draw"]:
        # The last row of a bordered matrix's Cholesky factor is the whitened data, which saves a solve.
        bordered = np.empty((len(sds), self.rows + 1, self.rows + 1))
        bordered[:, :-1, :-1] = self.covariance(sds, weighted.root)
        bordered[:, -1, :-1] = bordered[:, :-1, -1] = weighted.data
        bordered[:, -1, -1] = 2 * (weighted.data**2).sum(axis=1) + 1
        # Where errors are absurdly small the identity would be lost in rounding.
        np.einsum("dii->di", bordered)[:] *= 1 + 1e-13
        factor = np.linalg.cholesky(bordered)
        log_root = np.log(np.einsum("dii->di", factor)[:, :-1]).sum(axis=1)
        return weighted.constant - log_root - (factor[:, -1, :-1] ** 2).sum(axis=1) / 2

    def _relative(self, outputs: np.ndarray) -> np.ndarray:
        """Each prediction over its centre; 1 for what is not on the log scale."""
        centre = np.where(self._logged, self._centre, 1)[None]
        return np.where(self._logged[None], np.maximum(outputs[:, :-1] / centre, TINY), 1)

    def _moved(self, outputs: np.ndarray) -> np.ndarray:
        """How far each output lies from its centre, in its own units to first order."""
        centre = self._centre[None]
        return np.where(self._logged[None], centre * np.log(self._relative(outputs)), outputs[:, :-1] - centre)

    def actual(self, outputs: Float[np.ndarray, "draw output"]) -> Rows:
        """What `slopes @ terms` stands in for, given the model's outputs at those terms."""
        return self._folded(self._moved(outputs)[..., None])[..., 0] + self._offset[None]

    def actual_slopes(
        self, terms: Terms, variances: Variances, outputs: np.ndarray, directions: Float[np.ndarray, "draw row term"]
    ) -> Float[np.ndarray, "draw row row"]:
        """The derivatives of `actual` along each direction."""
        return self._folded(self._slopes(terms, variances, directions)[:, :-1] / self._relative(outputs)[..., None])

    def means(self, sds: Terms, variances: Variances) -> Terms:
        """The terms' posterior means."""
        _, data, root = self.weighted(variances)
        pull = np.linalg.solve(self.covariance(sds, root), data[..., None])[..., 0]
        return sds**2 * ((root * pull) @ self.slopes)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0)


def refined(linear: Linear, sds: Float[np.ndarray, " term"], variances: np.ndarray, steps: int) -> Linear:
    """Move the reference to the most probable terms under these prior sds, by Gauss-Newton with a line search."""
    unknowns, shares = linear.unknowns, np.append(0, 0.6 ** np.arange(15))[:, None]
    for _ in range(steps):
        tried = linear.terms[None] + shares * (linear.means(sds[None], variances[None]) - linear.terms[None])
        total = in_lanes(unknowns.kernels.value, unknowns.recipe, tried, np.tile(variances, (len(tried), 1)))[1]
        density = np.nan_to_num(total, nan=-np.inf) - (_ratio(tried, np.tile(sds, (len(tried), 1))) ** 2).sum(1) / 2
        if not density.max() > density[0] + 0.05:
            break
        linear = Linear(unknowns, tried[density.argmax()], variances)
    return linear


def first_linear(unknowns: Unknowns) -> Linear:
    """A stand-in about a path that follows the counts: every rate may drift a little in every year."""
    variances = np.zeros(unknowns.variances)
    sds = unknowns.sds(np.ones((1, len(unknowns.walks), len(unknowns.dates)), bool), variances[None])[0]
    sds[: unknowns.steps] *= 0.3
    return refined(Linear(unknowns, unknowns.start(), variances), sds, variances, 40)
