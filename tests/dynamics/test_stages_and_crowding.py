"""Where stages, regions and density dependence meet the rest of a model."""

import jax
import numpy as np
import pytest
import toy

import jaxleslie as jl

S, F = np.array([0.6, 0.8, 0.9, 0.7]), np.array([0, 0.3, 0.4, 0.5])


def two_stage_matrix(maturity, young, old, plus_group):
    """Post-breeding, over the immature of each age and then the mature."""
    matrix = np.zeros((8, 8))
    for age in range(4 if plus_group else 3):
        to = min(age + 1, 3)
        chance = (maturity[to] - maturity[age]) / (1 - maturity[age]) if maturity[age] < 1 else 1
        matrix[to, age], matrix[4 + to, age] = young[age] * (1 - chance), young[age] * chance
        matrix[4 + to, 4 + age] = old[age]
    matrix[0] = F @ matrix[4:]
    return matrix


@pytest.mark.parametrize(
    ("maturity", "plus_group", "stage"),
    [([0, 0.2, 0.5, 1], False, "mature"), ([0, 0.2, 0.5, 0.8], True, "immature")],
)
def test_growth_counts_the_survival_of_both_stages(maturity, plus_group, stage):
    table = jl.LifeTable(S, F, maturity=maturity, plus_group=plus_group)
    model = jl.Model(table, effects=[jl.Steps("cut", "survival", stage=stage, factor=0.7)], breakpoints=[2000])
    young, old = (S * 0.7, S) if stage == "immature" else (S, S * 0.7)
    growth, stable = toy.dominant(two_stage_matrix(maturity, young, old, plus_group))
    found, by_age = toy.dominant(np.asarray(model.matrix(2003)))
    assert (model.growth_rate(2003), found) == pytest.approx((growth, growth))
    assert by_age == pytest.approx(stable[:4] + stable[4:])


def test_a_rate_weights_stages_by_their_animals():
    table = jl.LifeTable(S, F, maturity=[0, 0.25, 1, 1], plus_group=True)
    cut = jl.Steps("cut", "survival", ages="1+", stage="immature", factor=0.5)
    model = jl.Model(table, [jl.Rate("one", ages=1), jl.Rate("three", ages=3)], effects=[cut], breakpoints=[2000])
    found = model.predict([2000])
    assert (found["one"][0], found["three"][0]) == pytest.approx((0.8 * (0.25 + 0.75 * 0.5), 0.7))


def test_a_rate_weights_regions_by_the_animals_that_meet_it():
    """Under a pre-breeding census nobody is aged 0 when counted: the weights are the year's newborns."""
    effects = [jl.Steps(rate, rate, region="islet", factor=0.5) for rate in ("survival", "fecundity")]
    model = jl.Model(
        jl.LifeTable(S, F, census="pre", plus_group=True),
        [jl.Rate("first", ages=0), jl.Rate("births", ages=2, rate="fecundity")],
        effects=effects,
        breakpoints=[2000],
        regions=["main", "islet"],
        initial=jl.Initial({"main": 900.0, "islet": 100.0}),
    )
    found = model.predict([2000])
    assert found["first"][0] == pytest.approx(np.average([0.6, 0.3], weights=[900, 50]))
    assert found["births"][0] == pytest.approx(np.average([0.4, 0.2], weights=[900, 100]))


@pytest.mark.slow
@pytest.mark.parametrize(("census", "rate"), [("post", "fecundity"), ("pre", "survival")])
def test_a_stationary_population_stays_at_its_default_capacity_when_age_0_counts(census, rate):
    births = F / (np.cumprod([1, *S[:-1]]) / [1, 1, 1, 1 - S[-1]] @ F)
    table = jl.LifeTable(S, births, census=census, plus_group=True, male_survival=S * 0.9, female_share=0.4)
    crowding = jl.DensityDependence(rate, resilience=0.1, counted_ages="0+", counted_weights=[2, 1, 1, 3])
    model = jl.Model(table, density=[crowding], initial=jl.Initial(500.0))
    assert model.project([2000, 2050]).total()[1] == pytest.approx(500)


def test_crowding_by_nobody_is_refused():
    with pytest.raises(jl.InputError, match=r"counted_ages.*age 0 does not count"):
        jl.Model(toy.table(), density=[jl.DensityDependence(counted_ages=0)])


def test_a_structure_by_stage_serves_a_pre_breeding_census():
    table = jl.LifeTable(S, F, census="pre")
    model = jl.Model(table, initial=jl.Initial(60.0, structure=[[9, 3, 2, 1]]))
    numbers = model.initial.numbers(jax.tree.map(np.asarray, table.rates()), model.axes)
    assert numbers[0, 0] == pytest.approx([0, 30, 20, 10])
