"""When rates may change: the prior on breakpoints, and proposals that explore it."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxleslie._changes.walks import searched
from jaxleslie._errors import InputError
from jaxleslie._model.likelihood import years_of
from jaxleslie._model.model import Model
from jaxleslie._model.placements import Choices, Placements
from jaxleslie._observation.counts import Counts

SPACING, MOST = 3, 20
"""The default gap between breakpoints, and the limit on their number."""


class Breaks(NamedTuple):
    """Each chain's breakpoints, in slots of no order: the place among the allowed years (-1 if empty), and which
    walks step there."""

    when: Int[np.ndarray, "chain slot"]
    which: Bool[np.ndarray, "chain slot walk"]


class Calendar:
    """No change has the prior 1 - `change`. The rest is shared equally among the numbers of breakpoints, then among
    their placements, then at each breakpoint among the numbers of rates that step, and then among those sets of rates.

    `dates` are all the years that a walk has a level for, and `years` those in which it may step.
    """

    def __init__(self, model: Model, counts: Counts, breakpoints: Any, change: float, walks: int) -> None:
        modelled, lags = years_of(model, counts), [effect.lag for effect in searched(model)]
        self.dates = range(modelled[0] - max(lags), modelled[-1] - min(lags))
        # A step in the first year would be no change, but an error in the life table.
        possible = range(modelled[0] - min(lags) + 1, modelled[-1] - max(lags))
        if len(possible) < 2:
            raise InputError(
                f"The counts span {len(modelled)} years, too few to tell a lasting change from a bad year."
            )
        given = model.candidates.breakpoints if breakpoints is None else breakpoints
        if given is None:
            given = Placements(possible[0], possible[-2], min(max(len(modelled) // 10, 2), 5), SPACING)
        if isinstance(given, Placements):
            wanted, least, most = set(range(given.first, given.last + 1)), given.at_least, given.up_to
            self.spacing = given.spacing
        else:
            slots = (given if isinstance(given, Choices) else Choices.of(given)).slots
            wanted, least, most, self.spacing = {y for slot in slots for y in slot if y is not None}, 1, len(slots), 1
        self.listed = not isinstance(given, Placements)
        self.years = np.array(sorted(wanted & set(possible)), int)
        ways = self._placements(min(most, len(self.years)))
        allowed = [count for count in range(max(least, 1), len(ways)) if ways[count]]
        if not allowed:
            raise InputError(f"None of the breakpoints is possible: they must lie in {possible[0]}-{possible[-1]}.")
        if allowed[-1] > MOST:
            raise InputError(f"`changes` takes at most {MOST} breakpoints, not {allowed[-1]}. Lower up_to.")
        self.slots, self.walks, self.placements = allowed[-1], walks, 1 + int(sum(ways[n] for n in allowed))
        self._by_count = np.full(self.slots + 1, -np.inf)
        self._by_count[0] = math.log(1 - change)
        for n in allowed:  # one placement can fill the slots in several ways, which share its prior
            self._by_count[n] = math.log(change / len(allowed) / ways[n] / math.perm(self.slots, n))

    def _placements(self, most: int) -> list[float]:
        """The number of placements of 0, 1, ... breakpoints."""
        follows = self.years[:, None] - self.years[None] >= self.spacing
        ways, ending = [1.0], np.ones(len(self.years))
        for _ in range(most):
            ways.append(ending.sum())
            ending = follows @ ending
        return ways

    @cached_property
    def _by_size(self) -> Float[np.ndarray, " size"]:
        return np.array([-np.inf] + [-math.log(self.walks * math.comb(self.walks, n + 1)) for n in range(self.walks)])

    def log_prior(self, breaks: Breaks) -> Float[np.ndarray, " chain"]:
        used = breaks.when >= 0
        years = np.sort(np.where(used, self.years[breaks.when], np.nan), axis=1)
        crowded = (np.diff(years, axis=1) < self.spacing).any(axis=1)
        rates = np.where(used, self._by_size[breaks.which.sum(axis=2)], 0).sum(axis=1)
        return np.where(crowded, -np.inf, self._by_count[used.sum(axis=1)] + rates)

    def stepping(self, breaks: Breaks) -> Bool[np.ndarray, "chain walk date"]:
        found = np.zeros((len(breaks.when), self.walks, len(self.dates)), bool)
        chain, slot, walk = np.nonzero(breaks.which & (breaks.when >= 0)[..., None])
        found[chain, walk, self.years[breaks.when[chain, slot]] - self.dates[0]] = True
        return found

    def _some_rates(self, size: int, rng: np.random.Generator) -> Bool[np.ndarray, "size walk"]:
        return rng.random((size, self.walks)).argsort(axis=1) <= rng.integers(self.walks, size=(size, 1))

    def scattered(self, size: int, rng: np.random.Generator) -> Breaks:
        """Starting points. Those that break the rules start with no change."""
        filled = np.arange(self.slots)[None] < rng.integers(self.slots + 1, size=(size, 1))
        when = np.where(filled, rng.integers(len(self.years), size=filled.shape), -1)
        which = self._some_rates(when.size, rng).reshape(size, self.slots, -1)
        return Breaks(np.where(np.isfinite(self.log_prior(Breaks(when, which)))[:, None], when, -1), which)

    def favoured(self, when: Int[np.ndarray, "draw slot"]) -> Float[np.ndarray, " option"]:
        """The chances of proposing each year, and last an empty slot: half as in these draws, and half even."""
        options = len(self.years) + 1
        even = np.append(np.full(options - 1, 0.5 / (options - 1)), 0.5)
        return (even + np.bincount(when.ravel() % options, minlength=options) / when.size) / 2

    def propose(
        self, breaks: Breaks, favoured: np.ndarray, rng: np.random.Generator
    ) -> tuple[Breaks, Float[np.ndarray, " chain"]]:
        """Change one slot of each chain, and give the log of the reverse proposal's chance over this one's.

        The slot is drawn afresh, or moved a little, or gains or loses a rate.
        """
        size = len(breaks.when)
        place = np.arange(size), rng.integers(self.slots, size=size)
        old_when, old_which, kind = breaks.when[place], breaks.which[place], rng.random(size)
        # An empty slot cannot be moved, so it is always drawn afresh.
        share = np.where(old_when < 0, 1, 0.5)
        afresh = kind < share
        flipping = ~afresh & (kind > 0.8) & (self.walks > 1)

        drawn = np.minimum(np.searchsorted(np.cumsum(favoured), rng.random(size)), len(self.years))
        moved = (old_when + np.array([-2, -1, -1, 1, 1, 2])[rng.integers(6, size=size)]) % len(self.years)
        when = np.where(afresh, np.where(drawn == len(self.years), -1, drawn), np.where(flipping, old_when, moved))
        flipped = flipping[:, None] & (np.arange(self.walks)[None] == rng.integers(self.walks, size=(size, 1)))
        which = np.where(afresh[:, None], self._some_rates(size, rng), old_which ^ flipped)

        def chance(when: np.ndarray, which: np.ndarray) -> np.ndarray:
            return np.log(favoured[when]) + np.where(when < 0, 0, self._by_size[np.maximum(which.sum(axis=1), 1)])

        back = chance(old_when, old_which) - chance(when, which) + np.log(np.where(when < 0, 1, 0.5) / share)
        proposed = Breaks(breaks.when.copy(), breaks.which.copy())
        proposed.when[place], proposed.which[place] = when, which
        return proposed, np.where(afresh, back, 0)
