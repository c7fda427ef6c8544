import jax
import jax.numpy as jnp
import numpy as np
import pytest
import toy
from scipy import stats
from toy import one_series

import jaxleslie as jl

SEEN = np.array([190.0, 170, 210, 160])
MEAN = toy.path(change=2100)[[0, 2, 2, 5], 0]
SURVEYS = [2000, 2002, 2002, 2005]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("error", "given", "expected"),
    [
        (jl.LogNormal(0.1), {}, stats.lognorm(0.1, scale=MEAN).logpdf),
        (jl.LogNormal(), {}, stats.lognorm(np.sqrt(np.mean(np.log(SEEN / MEAN) ** 2)), scale=MEAN).logpdf),
        (jl.LogNormal(), {"cv": 0.3}, stats.lognorm(np.sqrt(np.log(1.09)), scale=MEAN).logpdf),
        (jl.Normal(), {}, stats.norm(MEAN, np.sqrt(np.mean((SEEN - MEAN) ** 2))).logpdf),
        (jl.Normal(), {"sd": [5, 10, 20, 40]}, stats.norm(MEAN, [5, 10, 20, 40]).logpdf),
        (jl.Normal(4), {"sd": 3}, stats.norm(MEAN, 5).logpdf),
        (jl.Poisson(), {}, stats.poisson(MEAN).logpmf),
        (jl.NegativeBinomial(3), {}, stats.nbinom(3, 3 / (3 + MEAN)).logpmf),
        (jl.NegativeBinomial(31), {}, stats.nbinom(31, 31 / (31 + MEAN)).logpmf),
    ],
)
def test_densities_equal_scipys_with_a_gap_and_a_repeat_survey(error, given, expected):
    data = jl.Counts(SURVEYS, {"young": SEEN}, **{kind: {"young": own} for kind, own in given.items()})
    assert one_series(error).log_likelihood(data) == pytest.approx(expected(SEEN).sum(), rel=1e-11)


@pytest.mark.slow
def test_ratios_compositions_and_rates_follow_their_definitions():
    observations = [
        jl.Ratio("share", ages=1, other_ages="2+", scale=0.8, weight=0.3),
        jl.Ratio("per_adult", ages=0, other_ages="2+", share=False),
        jl.Composition("ages", ages="1+", availability=jl.Logistic(1.0, 2.0), error=jl.Multinomial(50)),
        jl.Rate("cohort", ages="1-4", cohort=True),
        jl.Rate("births", rate="fecundity", ages="2+"),
    ]
    model = toy.model(observations=observations, initial=jl.Initial(1000), first_year=2000)
    model, n = model.with_values({"survival": 0.9, "birth": 1.3}), toy.path()
    found = model.predict([2009, 2014])
    assert found["share"][1] == pytest.approx(0.8 * n[14, 1] / (n[14, 1] + 0.3 * n[14, 2:].sum()))
    assert found["per_adult"][1] == pytest.approx(n[14, 0] / n[14, 2:].sum())
    assert found["cohort"][0] == pytest.approx((0.8 * 0.9 * (0.85 * 0.9) ** 2) ** 0.25)
    np.testing.assert_allclose(found["births"], [0.265, 0.265 * 1.3])
    seen = n[14, 1:] / (1 + np.exp(2 - np.arange(1, 4)))
    sample = jl.Counts([2014], {"ages": [[0.1, 0.2, 0.7]]})
    expected = stats.multinomial(50, seen / seen.sum()).logpmf([5, 10, 35])
    assert model.replace(observations=observations[2]).log_likelihood(sample) == pytest.approx(expected)


@pytest.mark.slow
def test_gradient_and_hessian_equal_finite_differences(holmes):
    model, data = holmes
    names, x = list(model.parameters), np.array([*np.linspace(0.5, 0.95, 12), 9000, 0.45, 0.3])

    def function(x):
        return model.with_values(dict(zip(names, x, strict=True))).log_likelihood(data)

    gradient = jax.jit(jax.grad(function))
    np.testing.assert_allclose(gradient(x), toy.differences(jax.jit(function), x), rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(jax.jit(jax.hessian(function))(x), toy.differences(gradient, x), rtol=1e-5, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("gap", [0, 10, 24])
def test_a_missing_year_equals_one_left_out(gap):
    values, model = {name: own.values.copy() for name, own in toy.counts().series.items()}, toy.model()
    left_out = jl.Counts(np.delete(toy.YEARS, gap), {name: np.delete(own, gap) for name, own in values.items()})
    for own in values.values():
        own[gap] = np.nan
    missing = jl.Counts(toy.YEARS, values)
    assert model.log_likelihood(missing) == model.log_likelihood(left_out)
    function = lambda x: model.with_values({"birth": x}).log_likelihood(missing)  # noqa: E731
    assert np.isfinite(jax.jit(jax.hessian(function))(1.1))


@pytest.mark.slow
@pytest.mark.parametrize(
    "observation",
    [
        jl.Count("y", ages=0, error=jl.LogNormal(jl.Parameter(0.3))),
        jl.Count("y", ages=0, error=jl.Normal(jl.Parameter(20.0))),
        jl.Count("y", ages=0, error=jl.Poisson()),
        jl.Count("y", ages=0, error=jl.NegativeBinomial(jl.Parameter(4.0))),
        jl.Composition("y", error=jl.Multinomial(40)),
    ],
    ids=lambda observation: type(observation.error).__name__,
)
def test_simulated_data_have_mean_score_zero(observation):
    model = jl.Model(toy.table(), [observation], effects=[jl.Steps("birth", "fecundity")], breakpoints=[2001])
    data = jl.Counts(SURVEYS, {"y": np.ones((4, 4)) if isinstance(observation, jl.Composition) else SEEN})

    def score(key):
        simulated = model.simulate(data, key)
        return jnp.stack(list(jax.grad(lambda m: m.log_likelihood(simulated))(model).parameters.values()))

    scores = np.asarray(jax.jit(jax.vmap(score))(jax.random.split(jax.random.key(0), 4000)))
    assert scores[:, 0].std() > 0.1
    assert np.all(np.abs(scores.mean(axis=0)) <= 4 * scores.std(axis=0) / np.sqrt(4000) + 1e-12)


@pytest.mark.slow
def test_penalties_add_their_normal_densities():
    model, data = toy.model(breakpoints=[2005, 2012]).with_values({"birth": [0.8, 1.1]}), toy.counts()
    terms = [
        jl.Penalty("study", of="q", mean=0.7, sd=0.2),
        jl.Penalty("smooth", of=["birth[2005]", "birth[2012]"], sd=0.5),
    ]
    added = model.replace(terms=terms).log_likelihood(data) - model.log_likelihood(data)
    assert added == pytest.approx(stats.norm(0.7, 0.2).logpdf(1) + stats.norm(0, 0.5).logpdf(0.3))
