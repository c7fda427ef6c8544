"""The small-sample interval, against NumPy's finite differences and the textbook's t."""

import numpy as np
import pytest
import toy
from scipy import stats

import jaxleslie as jl


def reference(fit, slopes):
    """Half-widths and degrees of freedom for the toy, given gradients in (survival, birth, size, q)."""

    def logs(x):
        numbers = toy.path(x[2], x[0], x[1])
        return np.log([numbers[:, 0], x[3] * numbers[:, 1:].sum(axis=1)])

    jacobians = toy.differences(logs, fit.estimate)
    squares = np.sum(
        (np.log([fit.counts[name].values for name in ("young", "older")]) - logs(fit.estimate)) ** 2, axis=1
    )
    each = np.einsum("sti,stj->sij", jacobians, jacobians) * (25 / squares)[:, None, None]
    spare = 25 - np.einsum("ij,sji->s", np.linalg.inv(each.sum(axis=0)), each)
    each *= (spare / 25)[:, None, None]
    weights = slopes @ np.linalg.inv(each.sum(axis=0))
    parts = np.einsum("qi,sij,qj->qs", weights, each, weights)
    df = parts.sum(axis=1) ** 2 / (parts**2 / spare).sum(axis=1)
    return stats.t.ppf(0.975, df) * np.sqrt(parts.sum(axis=1)), df


@pytest.mark.slow
def test_parameters_functions_and_rates_equal_the_closed_form(small, tmp_path):
    found = small.confint(method="adjusted")
    half, df = reference(small, np.eye(4))
    assert found.columns["upper"] - small.estimate == pytest.approx(half, rel=1e-6)
    assert found.columns["df"] == pytest.approx(df, rel=1e-6)

    lower, upper = small.confint({"sum": lambda m: m.parameters["birth[2012]"] + m.parameters["q"]}, method="adjusted")[
        "sum"
    ]
    assert (upper - lower) / 2 == pytest.approx(reference(small, np.array([[0, 1, 0, 1]]))[0][0], rel=1e-6)

    birth = small.rates(method="adjusted").query("quantity == 'birth'").set_index("year")
    assert tuple(birth.loc[2020, ["lower", "upper"]]) == pytest.approx(found["birth[2012]"])
    assert tuple(birth.loc[2005, ["lower", "upper"]]) == (1, 1)
    alone = jl.compare([small]).averaged_rates(method="adjusted").query("quantity == 'birth'")
    assert alone[["se", "lower"]].values == pytest.approx(birth[["se", "lower"]].values, rel=1e-5)

    jl.save(found, tmp_path / "intervals.npz")
    assert repr(jl.restore(tmp_path / "intervals.npz")) == repr(found)
    with pytest.raises(jl.InputError, match="method for yearly limits 'profile'"):
        small.predictions(method="profile")


SEEN = np.array([310.0, 270, 335, 290, 300])
SURVEYS = jl.Counts([2000] * 5, {"young": SEEN})


def level_only(sd):
    model = jl.Model(toy.table(), [jl.Count("young", ages=0, error=jl.Normal(sd))], initial=jl.Initial(ages=0))
    return jl.fit(model, SURVEYS, starts=1)


@pytest.mark.slow
def test_a_mean_and_its_sd_get_the_exact_t_and_chi_square_intervals():
    fit = level_only(jl.Parameter())
    found = fit.confint(method="adjusted", level=0.9)
    assert found["initial_size"] == pytest.approx(stats.t.interval(0.9, 4, SEEN.mean(), stats.sem(SEEN)))
    assert found["young_sd"] == pytest.approx(SEEN.std(ddof=1) * np.sqrt(4 / stats.chi2.ppf([0.95, 0.05], 4)))
    assert [own.code for own in fit.warnings] == ["small_sample"]
    assert found.warnings == ()


@pytest.mark.slow
def test_with_known_sds_it_is_walds_and_says_so():
    found = level_only(20.0).confint(method="adjusted")
    assert found["initial_size"] == pytest.approx(stats.norm.interval(0.95, SEEN.mean(), 20 / np.sqrt(5)))
    assert "Every sd is known" in repr(found)


@pytest.mark.slow
def test_process_error_counts_as_a_series_and_its_limits_are_not_overstated():
    """Each year's birth rate is seen all but exactly, so the deviations are a sample of 12, and their mean has a t."""
    seen = 0.25 + 0.02 * np.random.default_rng(0).normal(size=12)
    effects = [
        jl.Level("mean", "fecundity", rule="add"),
        jl.Deviations("noise", "fecundity", rule="add", years=(1, 12)),
    ]
    rate = jl.Rate("births", ages=2, rate="fecundity", error=jl.Normal(1e-4))
    model = jl.Model(toy.table(), [rate], effects=effects, initial=jl.Initial(100.0))
    found = jl.fit(model, jl.Counts(range(1, 13), {"births": seen}), starts=1).confint("mean", method="adjusted")
    assert found["mean"] == pytest.approx(stats.t.interval(0.95, 11, seen.mean() - 0.25, stats.sem(seen)), rel=1e-3)
    assert [own.code for own in found.warnings] == ["partly_adjusted"]
