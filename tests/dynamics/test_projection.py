import jax
import numpy as np
import pytest
import toy

import jaxleslie as jl


def females(model, years):
    return np.asarray(model.project(years).abundance[:, 0, 0])


@pytest.mark.slow
@pytest.mark.parametrize("census", ["post", "pre"])
@pytest.mark.parametrize("plus_group", [False, True])
def test_projection_equals_dense_matrix_products(census, plus_group):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        s, f = rng.uniform(0.3, 0.8, 6), np.append(0, rng.uniform(0, 1, 5))
        young, old, birth = rng.uniform(0.5, 1.2, (3, 2))
        effects = [
            jl.Steps("young", "survival", ages="0-1", factor=young),
            jl.Steps("old", "survival", ages="2+", factor=old),
            jl.Steps("birth", "fecundity", ages="3+", factor=birth),
        ]
        table = jl.LifeTable(s, f, census=census, plus_group=plus_group, newborn_survival=0.9)
        model = jl.Model(table, effects=effects, breakpoints=[3, 7], initial=jl.Initial(500))
        expected = [500 * toy.dominant(toy.leslie(s, 0.9 * f, plus_group, census))[1]]
        for year in range(11):
            j, a, b = (1, 1, 1) if year < 3 else (own[int(year >= 7)] for own in (young, old, birth))
            matrix = toy.leslie(s * [j, j, a, a, a, a], 0.9 * f * [1, 1, 1, b, b, b], plus_group, census)
            expected.append(matrix @ expected[-1])
        np.testing.assert_allclose(females(model, range(12))[:, census == "pre" :], expected, rtol=1e-10)
        np.testing.assert_allclose(model.matrix(10), matrix, rtol=1e-12)


def test_the_ramp_is_a_straight_line_from_scaled_newborns_to_scaled_adults(holmes):
    model = holmes[0].with_values({"juvenile": 0.4, "adult": 0.9})
    j, k = 0.806 * 0.4, 0.9302 * 0.9
    np.testing.assert_allclose(model.rates(1983).survival[0, :4], j + (k - j) * np.arange(4) / 3)
    np.testing.assert_allclose(model.rates(1982).survival[0], model.life_table.survival)


def test_a_given_structure_is_scaled_to_the_group_counted():
    model = jl.Model(toy.table(), initial=jl.Initial(30, ages="2+", structure=[4, 3, 2, 1]))
    np.testing.assert_allclose(females(model, [2000])[0], [40, 30, 20, 10])


def test_survival_of_exactly_0_or_1_works_and_never_passes_1():
    boost = [jl.Steps("a", "survival", factor=1.5), jl.Steps("b", "survival", factor=0.1, rule="add")]
    model = jl.Model(jl.LifeTable([1, 1, 0], [0, 0, 1]), effects=boost, breakpoints=[2], initial=jl.Initial(30))
    census = model.project(range(5))
    np.testing.assert_allclose(census.total(), 30)
    assert census.survival.max() == 1


def test_known_rates_apply_only_in_their_years_and_lag_shifts_them():
    known = jl.Known("die-off", "survival", ages="1-2", years=[2, 4], data=[[0.1, 0.2], [0.3, 0.4]], lag=1)
    survival = np.asarray(jl.Model(toy.table(), effects=[known]).project(range(7)).survival[:, 0, 0])
    expected = np.tile(toy.SURVIVAL, (7, 1))
    expected[3, 1:3], expected[5, 1:3] = (0.1, 0.2), (0.3, 0.4)
    np.testing.assert_allclose(survival, expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("logit", lambda s, x: 1 / (1 + (1 / s - 1) * np.exp(-x))),
        ("uniform", lambda s, x: s * np.exp(x)),
        ("add", lambda s, x: s + x),
    ],
)
def test_covariates_act_through_their_link(rule, expected):
    rain = np.array([0.3, -1.0, 0.1])
    effect = jl.Covariates("weather", "survival", rule=rule, years=range(3), data={"rain": rain}, slopes=0.2)
    survival = jl.Model(toy.table(), effects=[effect]).project(range(3)).survival[:, 0, 0]
    np.testing.assert_allclose(survival, expected(toy.SURVIVAL, 0.2 * rain[:, None]))


def test_removals_are_taken_in_proportion_before_deaths():
    catch = jl.Removals("catch", ages="2+", years=[0], data=[100])
    before, after = females(jl.Model(toy.table(), effects=[catch], initial=jl.Initial(1000)), range(2))
    left = before - 100 * before * [0, 0, 1, 1] / before[2:].sum()
    np.testing.assert_allclose(after, toy.leslie(toy.SURVIVAL, toy.FECUNDITY, True) @ left)


@pytest.mark.slow
def test_removing_more_than_exist_is_finite_and_reported():
    catch = jl.Removals("catch", years=range(2005, 2024), data=1e6)
    model = toy.model(effects=[catch], breakpoints=[])
    census = model.project(toy.YEARS)
    assert census.abundance.min() >= 0
    assert census.shortfall[5, 0] == pytest.approx(1e6 - float(census.total()[5]), abs=0.01)
    value, slopes = jax.value_and_grad(lambda m: m.log_likelihood(toy.counts()))(model)
    assert np.isfinite([value, *slopes.parameters.values()]).all()


def test_males_have_their_own_table_and_share_the_factors():
    males = toy.SURVIVAL * 0.9
    table = jl.LifeTable(toy.SURVIVAL, toy.FECUNDITY, plus_group=True, male_survival=males, female_share=0.4)
    model = jl.Model(table, effects=[jl.Steps("s", "survival", factor=0.8)], breakpoints=[1])
    numbers = np.asarray(model.project(range(3)).abundance[:, 0])
    np.testing.assert_allclose(numbers[:, 1, 0], 1.5 * numbers[:, 0, 0])
    np.testing.assert_allclose(numbers[2, 1, 1:3], 0.8 * males[:2] * numbers[1, 1, :2])
    np.testing.assert_allclose(numbers[1] / numbers[0], table.growth_rate())


def test_ar1_deviations_follow_their_recursion():
    z = np.random.default_rng(0).normal(size=11)
    noise = jl.Deviations("u", "fecundity", sd=0.3, rho=-0.6, years=(1, 11))
    fecundity = jl.Model(toy.table(), effects=[noise]).with_values({"u": z}).project(range(13)).fecundity[:, 0, 3]
    u = [0.3 * z[0]]
    for innovation in z[1:]:
        u.append(-0.6 * u[-1] + 0.3 * 0.8 * innovation)
    np.testing.assert_allclose(np.log(fecundity / 0.28), [0, *u, 0], atol=1e-12)
