"""Weighted draws from the posterior over every explanation, in runs that double until they are precise enough."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxleslie._changes.calendar import Calendar
from jaxleslie._changes.chains import CHAINS, Chains, States
from jaxleslie._changes.correction import Corrected, corrected
from jaxleslie._changes.linear import Linear, first_linear
from jaxleslie._changes.unknowns import Unknowns
from jaxleslie._errors import InputError
from jaxleslie._progress import Report

THIN, DOUBLINGS = 8, 5
"""The chains' steps for each corrected draw, and how often a run may double in length."""


class Sample(NamedTuple):
    """`found[t]` holds the draws `rows[t]`, which are those of life table t."""

    states: States
    stepping: Bool[np.ndarray, "draw walk date"]
    steps: Float[np.ndarray, "draw walk date"]
    weights: Float[np.ndarray, " draw"]
    rows: dict[int, np.ndarray]
    found: dict[int, Corrected]
    linears: list[Linear]

    @property
    def changed(self) -> Bool[np.ndarray, " draw"]:
        return np.asarray(self.stepping.any(axis=(1, 2)))

    @property
    def lost(self) -> float:
        """The share of draws that could not be corrected."""
        return sum(int(own.lost.sum()) for own in self.found.values()) / len(self.weights)

    def error(self, values: Float[np.ndarray, "draw quantity"]) -> Float[np.ndarray, " quantity"]:
        """The Monte Carlo standard error of weighted means, from how far the independent chains disagree."""
        shares = self.weights[:, None] * (values - (self.weights @ values)[None])
        return np.sqrt((shares.reshape(-1, CHAINS, values.shape[1]).sum(axis=0) ** 2).sum(axis=0))

    def effective(self) -> float:
        """How many independent draws these are worth, for the least precise of the main answers.

        A probability counts as if it were at least 0.1 from certain: a rare event need not be known as finely.
        """
        levels = np.hstack([self.steps[..., 0], self.steps.sum(axis=2)])
        events = np.column_stack([self.changed, self.stepping.any(axis=2), self.states.table == self.states.table[0]])
        values = np.hstack([levels, events])
        variance = self.weights @ (values - (self.weights @ values)[None]) ** 2
        variance = np.maximum(variance, np.append(np.full(levels.shape[1], 1e-12), np.full(events.shape[1], 0.09)))
        return float(min((variance / (self.error(values) ** 2 + 1e-300)).min(), 1 / (self.weights**2).sum()))


def _weighed(chains: Chains, states: States) -> Sample:
    stepping = chains.calendar.stepping(states.breaks)
    steps, log_weight = np.zeros(stepping.shape), np.zeros(len(stepping))
    rows = {int(table): np.flatnonzero(states.table == table) for table in np.unique(states.table)}
    found = {}
    for table, own in rows.items():
        linear = chains.linears[table]
        batch = CHAINS * int(np.clip(2e6 // (CHAINS * linear.slopes.size), 1, 8))  # keeps memory small
        parts = [
            corrected(linear, linear.unknowns.sds(stepping[i], states.variances[i]), states.variances[i], chains.rng)
            for i in np.split(own, range(batch, len(own), batch))
        ]
        found[table] = Corrected(*map(np.concatenate, zip(*parts, strict=True)))
        steps[own], log_weight[own] = linear.unknowns.steps_in(found[table].terms), found[table].log_weight
    weights = np.exp(log_weight - log_weight.max()) if np.isfinite(log_weight).any() else np.zeros(len(steps))
    steps[weights == 0] = 0
    return Sample(states, stepping, steps, weights / (weights.sum() or 1), rows, found, list(chains.linears))


def _recentre(chains: Chains) -> None:
    """Take each stand-in about the mean path of the chains' present states."""
    states = chains.states
    stepping = chains.calendar.stepping(states.breaks)
    for table, linear in enumerate(chains.linears):
        own = states.table == table
        own |= own.sum() < 8
        unknowns, variances = linear.unknowns, states.variances[own]
        terms = linear.means(unknowns.sds(stepping[own], variances), variances).mean(axis=0)
        levels = np.cumsum(unknowns.steps_in(terms[None])[0], axis=1)
        levels = np.clip(levels, unknowns.lower[:, None], unknowns.upper[:, None])
        terms[: unknowns.steps] = np.diff(levels, prepend=0).ravel()
        chains.linears[table] = Linear(unknowns, terms, variances.mean(axis=0))


def average(tables: list[Unknowns], calendar: Calendar, wanted: int, seed: int, report: Report) -> Sample:
    """Draws worth `wanted` independent ones, or the best that a limited effort gives."""
    chains = Chains([first_linear(own) for own in tables], calendar, np.random.default_rng(seed))
    kept = -(-4 * wanted // CHAINS)
    for _ in range(3):
        chains.tune(chains.run(3, THIN))
        _recentre(chains)
    for doubling in range(DOUBLINGS + 1):
        sample = _weighed(chains, chains.run(kept * 2**doubling, THIN))
        if sample.weights.any() and sample.effective() >= wanted:
            break
        report(2 ** (doubling - DOUBLINGS) / 2)
        chains.tune(sample.states)
        _recentre(chains)
    if not sample.weights.any():
        raise InputError(
            "No history within the bounds of the step effects comes near the counts. "
            "Widen the bounds, or check the life table with `fit`."
        )
    return sample
