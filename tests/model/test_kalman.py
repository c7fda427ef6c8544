"""The filter against one dense multivariate normal, on a model that is linear."""

import jax
import numpy as np
import pytest
import toy
from scipy import stats

import jaxleslie as jl

YEARS = np.array([2000, 2001, 2003, 2003, 2004, 2007, 2008, 2009])
SEEN = np.array([520.0, 470, 560, 590, 510, 470, 430, 480])
COUNTS = jl.Counts(YEARS, {"n": SEEN})
EVERY = np.ones(len(YEARS), bool)
MEAN, SD, H = np.array([200.0, 500]), np.array([40.0, 60]), np.array([0.0, 1])


def model(survival=0.75, **changes):
    table = jl.LifeTable([0.5, 0.7, jl.Parameter(survival, name="adult")], [0, 0, 0.7], plus_group=True, census="pre")
    first = jl.Initial(mean=[0, *MEAN], sd=[0, *SD])
    parts = {"initial": first, "likelihood": "kalman", "demographic": True} | changes
    return jl.Model(table, [jl.Count("n", ages=2, error=jl.Normal(30))], **parts)


def dense(survival, demographic=True):
    """The mean and covariance of all the states, and the matrix that counts them.

    Each year's demographic variance is taken at the state's mean given the counts so far.
    """
    step, mean, covariance = np.array([[0, 0.35], [0.7, survival]]), MEAN, np.diag(SD**2)
    for year in range(2000, 2009):
        now = conditioned(mean, covariance, year >= YEARS)[0][-2:]
        chance = demographic * np.diag([0.35 * now[1], 0.21 * now[0] + survival * (1 - survival) * now[1]])
        ahead = step @ covariance[-2:]
        mean = np.append(mean, step @ mean[-2:])
        covariance = np.block([[covariance, ahead.T], [ahead, ahead[:, -2:] @ step.T + chance]])
    return mean, covariance


def counted(size, surveys):
    return np.kron(np.eye(size // 2)[YEARS[surveys] - 2000], H)


def conditioned(mean, covariance, surveys):
    h = counted(len(mean), surveys)
    gain = covariance @ h.T @ np.linalg.inv(h @ covariance @ h.T + 900 * np.eye(len(h)))
    return mean + gain @ (SEEN[surveys] - h @ mean), covariance - gain @ h @ covariance


def of_counts(survival, demographic=True):
    (mean, covariance), h = dense(survival, demographic), counted(20, EVERY)
    return h @ mean, h @ covariance @ h.T + 900 * np.eye(len(h))


def log_density(survival, demographic=True):
    return stats.multivariate_normal(*of_counts(survival, demographic)).logpdf(SEEN)


@pytest.mark.slow
@pytest.mark.parametrize("demographic", [False, True])
def test_the_likelihood_equals_a_dense_normal(demographic):
    assert model(demographic=demographic).log_likelihood(COUNTS) == pytest.approx(log_density(0.75, demographic))


@pytest.fixture(scope="module")
def fit():
    return jl.fit(model(), COUNTS)


@pytest.mark.slow
def test_the_fit_its_residuals_and_its_smoothed_numbers_equal_the_dense_normals(fit):
    (survival,), (se,) = fit.estimate, fit.se
    slope = lambda x: toy.differences(lambda y: log_density(y[0]), x, 1e-5)  # noqa: E731
    assert fit.nll == pytest.approx(-log_density(survival))
    assert slope(fit.estimate) * se == pytest.approx(0, abs=1e-5)
    assert se**-2 == pytest.approx(-toy.differences(slope, fit.estimate, 1e-4).item(), rel=1e-4)

    mean, covariance = of_counts(survival)
    np.testing.assert_allclose(fit.residuals().residual, np.linalg.solve(np.linalg.cholesky(covariance), SEEN - mean))

    states, spread = conditioned(*dense(survival), EVERY)
    np.testing.assert_allclose(fit.project().abundance[:, 0, 0, 1:].ravel(), states)
    moved = toy.differences(lambda x: conditioned(*dense(x[0]), EVERY)[0], fit.estimate)[1::2, 0]
    found = fit.predictions().query("quantity == 'n'")
    np.testing.assert_allclose(found.estimate, states[1::2])
    np.testing.assert_allclose(found.se, np.sqrt(np.diag(spread)[1::2] + (moved * se) ** 2), rtol=1e-5)


@pytest.mark.slow
def test_a_forecast_starts_from_the_filtered_state(fit):
    now, paths = fit.predictions().query("quantity == 'total'").iloc[-1], jl.forecast(fit, 1, draws=4000).paths
    assert paths["status quo"][:, 0].mean() == pytest.approx(now.estimate, abs=now.se / 10)
    assert paths["status quo"][:, 0].std() == pytest.approx(now.se, rel=0.06)


@pytest.mark.slow
def test_simulated_counts_have_the_moments_that_the_filter_assumes():
    keys = jax.random.split(jax.random.key(0), 4000)
    drawn = np.asarray(jax.vmap(lambda key: model().simulate(COUNTS, key)["n"].values)(keys))
    mean, covariance = of_counts(0.75)
    np.testing.assert_allclose(drawn.mean(axis=0), mean, rtol=0.01)
    np.testing.assert_allclose(drawn.std(axis=0), np.sqrt(np.diag(covariance)), rtol=0.05)


def test_ar1_deviations_that_enter_linearly_are_integrated_exactly():
    """Only the young feel the deviations, and they are counted before they could matter to anything else."""
    noise = jl.Deviations("noise", "survival", ages=0, rule="add", sd=0.05, rho=0.6)
    table = jl.LifeTable([0.5, 0.0, 1.0], [0, 0, 0.7], plus_group=True, census="pre")
    seen = [jl.Count("n", ages=1, error=jl.Normal(30))]
    own = jl.Model(table, seen, effects=[noise], initial=jl.Initial(mean=[0, 500, 1400]), likelihood="kalman")
    later = YEARS > 2000
    covariance = (980 * 0.05) ** 2 * 0.6 ** np.abs(np.subtract.outer(YEARS, YEARS)) * np.outer(later, later)
    expected = stats.multivariate_normal(np.where(later, 490, 500), covariance + 900 * np.eye(8)).logpdf(SEEN)
    assert own.log_likelihood(COUNTS) == pytest.approx(expected)


def test_chance_needs_the_filter():
    with pytest.raises(jl.InputError, match='likelihood = "kalman"'):
        model(likelihood="laplace")
    with pytest.raises(jl.InputError, match="Did you mean 'kalman'"):
        model(likelihood="kalmann")
    with pytest.raises(jl.InputError, match="`sd` needs 3 ages"):
        model(initial=jl.Initial(sd=[1, 2]))
