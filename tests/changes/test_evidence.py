"""The posterior against brute force in NumPy: draws from the documented prior, weighted by their likelihood."""

import itertools

import numpy as np
import pytest
import toy
from scipy import special, stats

import jaxleslie as jl
from jaxleslie._changes.calendar import Calendar

SD, SIZE, SCALE, VAGUE = 1.0, 1000.0, 0.5, 0.5
YEARS, SURVEYED = (2008, 2016), np.array([[1, 0], [0, SCALE], [0, SCALE], [0, SCALE]])


def brute_force(counts, draws, step=1.0, noise=1.0):
    """Weights, which rates step in which of YEARS, and the last survival factor."""
    rng, dates = np.random.default_rng(1), toy.YEARS[:-1]
    year = np.where(rng.random(draws) < 0.5, 0, rng.choice(YEARS, draws))
    rates = np.array([[1, 0], [0, 1], [1, 1], [1, 1]], bool)[rng.integers(4, size=draws)] & (year > 0)[:, None]
    sds = step * np.array([[0.1, 0.25]]) * np.exp(0.75 * rng.standard_normal((draws, 2)))
    ceiling = np.array([[-np.log(0.9), np.inf]])

    def below_ceiling(mean, sd):
        return mean + sd * special.ndtri(rng.random(sd.shape) * special.ndtr((ceiling - mean) / sd))

    first = below_ceiling(0, 0.3 * sds)
    last = np.where(rates, below_ceiling(first, sds), first)
    swings = noise * rng.exponential([0.2, 0.1], (draws, 2))
    numbers = np.tile(toy.path()[0], (draws, 1))
    path = [numbers @ SURVEYED]
    for date in dates:
        factor, shock = np.exp(np.where((date >= year)[:, None], last, first)), swings * rng.standard_normal((draws, 2))
        lasting = factor[:, :1] * toy.SURVIVAL[None]
        alive = numbers * lasting / (lasting + (1 - lasting) * np.exp(-shock[:, :1]))
        numbers = np.column_stack([np.zeros(draws), alive[:, :2], alive[:, 2:].sum(axis=1)])
        numbers[:, 0] = numbers @ toy.FECUNDITY * factor[:, 1] * np.exp(shock[:, 1])
        path.append(numbers @ SURVEYED)

    # The initial size and the scale are lognormal, so they only add to the covariance of the two series' mean misses.
    seen = np.stack([counts["young"].values, counts["older"].values], axis=1)
    misses = np.log(np.stack(path, axis=1) / seen[None])
    n, variance = len(toy.YEARS), (SD * np.exp(0.2 * rng.standard_normal((draws, 2)))) ** 2
    within = -(n * misses.var(axis=1) / variance + (n - 1) * np.log(variance)).sum(axis=1) / 2
    (young, older), (own, other) = misses.mean(axis=1).T, (VAGUE**2 + variance / n).T
    given_young = young * VAGUE**2 / own, np.sqrt(other + VAGUE**2 - VAGUE**4 / own)
    density = within + stats.norm.logpdf(young, 0, np.sqrt(own)) + stats.norm.logpdf(older, *given_young)
    return special.softmax(density), year, rates, np.exp(last[:, 0])


@pytest.mark.slow
def test_probabilities_limits_and_sensitivity_match_brute_force():
    counts = toy.counts(seed=1, sd=SD, survival=0.96, birth=1, change=2008)
    model = toy.model(jl.LogNormal(jl.Parameter(SD, prior=jl.Prior("lognormal", SD, 0.2))))
    model = model.set("initial_size", prior=jl.Prior("lognormal", SIZE, VAGUE))
    model = model.set("q", prior=jl.Prior("lognormal", SCALE, VAGUE))
    result = jl.changes(model, counts, breakpoints=[YEARS], draws=1500)
    weights, year, rates, factor = brute_force(counts, 200_000)
    assert 1 / (weights**2).sum() > 2500 and 0.2 < weights @ (year > 0) < 0.8  # so each side's error is about 0.01

    assert result.probability == pytest.approx(weights @ (year > 0), abs=0.035)
    expected = [weights @ ((year == own) & rates[:, i]) for i in (0, 1) for own in YEARS]
    np.testing.assert_allclose(result.years().query("quantity != 'any rate'").probability, expected, atol=0.035)
    last = result.rates(level=0.9).query("quantity == 'survival'").iloc[-1]
    below = [weights @ (factor < last[name]) for name in ("lower", "estimate", "upper")]
    np.testing.assert_allclose(below, [0.05, 0.5, 0.95], atol=0.025)

    moved = result.sensitivity().set_index(["prior", "times"]).probability
    odds = 2 * result.probability / (1 - result.probability)
    assert moved["change", 2] == pytest.approx(odds / (1 + odds))
    for prior, times in (("step", 2), ("noise", 0.5)):
        weights, year, *_ = brute_force(counts, 80_000, **{prior: times})
        assert moved[prior, times] == pytest.approx(weights @ (year > 0), abs=0.05)
    assert "listed_years" in [own.code for own in result.warnings]


def test_with_no_data_the_proposals_recover_the_prior_on_breakpoints():
    calendar = Calendar(toy.model(), toy.counts(), jl.Placements(2001, 2008, up_to=3, spacing=3), 0.6, walks=3)
    placements = [
        years
        for count in range(4)
        for years in itertools.combinations(range(2001, 2009), count)
        if np.all(np.diff(years) >= 3)
    ]
    assert calendar.placements == len(placements)
    rng, chains = np.random.default_rng(0), 3000
    breaks, favoured = calendar.scattered(chains, rng), calendar.favoured(np.array([[0, 0, 5]]))
    density = calendar.log_prior(breaks)
    for _ in range(400):
        proposed, back = calendar.propose(breaks, favoured, rng)
        new = calendar.log_prior(proposed)
        taken = np.log(rng.random(chains)) < new - density + back
        breaks.when[taken], breaks.which[taken], density[taken] = (
            proposed.when[taken],
            proposed.which[taken],
            new[taken],
        )
    used = breaks.when >= 0
    np.testing.assert_allclose(np.bincount(used.sum(axis=1)) / chains, [0.4, 0.2, 0.2, 0.2], atol=0.03)
    np.testing.assert_allclose(np.bincount(breaks.which[used].sum(axis=1))[1:] / used.sum(), 1 / 3, atol=0.03)
    counted = np.bincount([len(own) for own in placements])
    by_year = [sum(0.2 / counted[len(own)] for own in placements if year in own) for year in range(2001, 2009)]
    np.testing.assert_allclose(np.bincount(breaks.when[used]) / chains, by_year, atol=0.03)
