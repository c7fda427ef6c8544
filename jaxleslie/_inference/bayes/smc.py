"""Tempered sequential Monte Carlo: importance sampling that adapts from the prior to the posterior.

It needs no gradient, so whole-number parameters and several modes are no obstacle. Independent populations
run side by side, and their agreement is the test of convergence.
"""

import numpy as np
from jaxtyping import Float

from jaxleslie._errors import InputError
from jaxleslie._inference.bayes.space import WIDTH, Draws, Space, draws_at
from jaxleslie._progress import Report

Particles = Float[np.ndarray, "population particle dimension"]
POPULATIONS = 8
KEPT = 0.6
"""Each rise in temperature keeps this share of the effective sample."""
MEMORY = 0.35
"""Particles move until their mean correlation with where they began falls to this."""


def _next_power(weights: np.ndarray, power: float) -> float:
    """The power of the likelihood at which the populations' mean effective share falls to KEPT."""
    finite = np.isfinite(weights)
    centred = np.where(finite, weights - weights.max(axis=1, keepdims=True), 0)

    def share(step: float) -> float:
        relative = finite * np.exp(step * centred)
        return float(np.mean(relative.sum(axis=1) ** 2 / (relative**2).sum(axis=1) / finite.sum(axis=1)))

    if share(1 - power) >= KEPT:
        return 1.0
    low, high = -300.0, np.log(1 - power)
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (middle, high) if share(np.exp(middle)) >= KEPT else (low, middle)
    return power + float(np.exp(high))


def _propose(z: Particles, guides: Particles, reach: float, rng: np.random.Generator) -> Particles:
    """Differential evolution: step along the difference of two guides, in some or all dimensions.

    The steps take their size and direction from the population itself. One in ten is full length, to jump between modes.
    """
    populations, count, size = z.shape
    rows = np.arange(populations)[:, None]
    first, second = (guides[rows, rng.integers(guides.shape[1], size=(populations, count))] for _ in range(2))
    moving = rng.random(z.shape) < rng.choice([1.0, 1.0, 0.5, 1 / size], (populations, count, 1))
    moving |= ~moving.any(axis=2, keepdims=True) & (np.arange(size) == rng.integers(size, size=(populations, count, 1)))
    length = reach * np.exp(rng.uniform(-1, 1, (populations, count, 1))) / np.sqrt(moving.sum(axis=2, keepdims=True))
    length = np.where(rng.random(length.shape) < 0.1, 1, length)
    return z + moving * length * (
        first - second + 0.01 * guides.std(axis=1, keepdims=True) * rng.standard_normal(z.shape)
    )


def _correlation(before: Particles, after: Particles) -> float:
    a, b = (own - own.mean(axis=1, keepdims=True) for own in (before, after))
    return float(np.mean((a * b).sum(axis=1) / np.sqrt((a * a).sum(axis=1) * (b * b).sum(axis=1) + 1e-300)))


def smc(space: Space, draws: int, moves: int, rng: np.random.Generator, report: Report) -> Draws:
    def weigh(z: Particles) -> np.ndarray:
        return space.weigh.map(WIDTH, z.reshape(-1, space.size)).reshape(z.shape[:2])

    count = 2 * max(-(-draws // (2 * POPULATIONS)), 8)
    z = rng.standard_normal((POPULATIONS, count, space.size))
    weights, rows = weigh(z), np.arange(POPULATIONS)[:, None]
    if not np.isfinite(weights).any(axis=1).all():
        raise InputError(
            "Too few draws from the prior have a finite likelihood. Check the priors, or ask for more draws."
        )
    power, reach, evidence, stages, evaluations, first = 0.0, 1.0, np.zeros(POPULATIONS), 0, weights.size, 0.0
    while power < 1:
        previous, power = power, _next_power(weights, power) if stages < 300 else 1.0
        peak = weights.max(axis=1, keepdims=True)
        relative = np.exp((power - previous) * (weights - peak))
        evidence += np.log(relative.mean(axis=1)) + (power - previous) * peak[:, 0]
        marks = (np.arange(count) + rng.random((POPULATIONS, 1))) / count
        picks = [
            np.searchsorted(np.cumsum(own) / own.sum(), at).clip(max=count - 1)
            for own, at in zip(relative, marks, strict=True)
        ]
        picks = rng.permuted(np.array(picks), axis=1)
        z, weights = z[rows, picks], weights[rows, picks]

        # Each half moves with the other as its guides, which keeps every proposal symmetric.
        began, halves = z.copy(), (slice(count // 2), slice(count // 2, count))
        for move in range(moves * (3 if power == 1 else 1)):
            for own, other in (halves, halves[::-1]):
                trial = _propose(z[:, own], z[:, other], reach, rng)
                proposed = weigh(trial)
                gain = (
                    power * (proposed - weights[:, own]) - ((trial**2).sum(axis=2) - (z[:, own] ** 2).sum(axis=2)) / 2
                )
                accepted = np.log(rng.random(gain.shape)) < gain
                z[:, own][accepted], weights[:, own][accepted] = trial[accepted], proposed[accepted]
                reach *= np.exp((accepted.mean() - 0.22) / (1 + move / 4))
            reach, evaluations = min(reach, 2.5), evaluations + weights.size
            if move % 4 == 3 and _correlation(began, z) < (MEMORY / 4 if power == 1 else MEMORY):
                break
        stages, first = stages + 1, first or power
        report(0.99 * (1 - np.log(power) / np.log(first)) ** 2 if first < 1 else 1)

    mean = float(np.logaddexp.reduce(evidence) - np.log(POPULATIONS))
    figures = {
        "stages": stages,
        "evaluations": evaluations,
        "log evidence": mean,
        "sd of log evidence": float(evidence.std(ddof=1)),
    }
    problem = f"the populations disagree on the evidence (sd of its log {evidence.std(ddof=1):.1f}). Ask for more draws or moves."
    return draws_at(space, z, figures, [problem] * bool(evidence.std(ddof=1) > 1.5))
