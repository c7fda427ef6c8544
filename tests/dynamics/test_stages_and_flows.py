import jax
import numpy as np
import pandas as pd
import pytest
import toy
from scipy import stats

import jaxleslie as jl

U = np.array([[0.2, 0, 0], [0.3, 0.5, 0.1], [0.05, 0.3, 0.8]])
F = np.array([[0.1, 0.4, 1.5], [0, 0, 0.2], [0, 0, 0]])
STAGES = jl.StageTable(U, F, stages=["seedling", "small", "large"])
START = np.array([100.0, 40, 20])


def test_stages_project_as_their_matrices_with_effects_on_columns():
    effects = [
        jl.Steps("drought", "survival", stage="large", factor=0.5),
        jl.Steps("seed", "fecundity", ages="0-1", factor=2),
    ]
    model = jl.Model(STAGES, [], effects=effects, breakpoints=[1], initial=jl.Initial(mean=START))
    later = U * [1, 1, 0.5] + F * [2, 2, 1]
    np.testing.assert_allclose(model.project(range(3)).abundance[2, 0, 0], later @ (U + F) @ START)
    np.testing.assert_allclose(model.matrix(1), later)
    assert model.growth_rate(1) == pytest.approx(toy.dominant(later)[0])


def test_stages_start_stable_even_if_they_cycle():
    cycling = jl.StageTable([[0, 0], [0.5, 0]], [[0, 4], [0, 0]])
    for table, matrix in ((STAGES, U + F), (cycling, np.array([[0, 4], [0.5, 0]]))):
        numbers = jl.Model(table, [], initial=jl.Initial(1)).project([0]).abundance[0, 0, 0]
        np.testing.assert_allclose(numbers, toy.dominant(matrix)[1])


def test_marked_animals_move_between_stages():
    table = pd.DataFrame({"year": [2000], "released": [60], 2001: [14], 2002: [5]})
    p = np.array([0.2, 0.5, 0.7])
    first, second = U.sum(0) * p, (U.sum(0) * p) @ (U * (1 - p))
    expected = stats.multinomial(60, [first[1], second[1], 1 - first[1] - second[1]]).logpmf([14, 5, 41])
    model = jl.Model(STAGES, [jl.Recaptures("marked", stage="small", chance=list(p))])
    assert model.log_likelihood(jl.read_marked(table, "marked")) == pytest.approx(expected)


def test_the_filter_gives_stages_multinomial_and_poisson_variance():
    seen = [jl.Count("n", ages="1+", error=jl.Normal(3))]
    arrivals = jl.Level("arrivals", "immigrants", stage="large", value=4)
    parts = {"initial": jl.Initial(mean=START), "first_year": 0, "likelihood": "kalman", "demographic": True}
    h, joining = np.array([0, 1, 1]), np.array([0, 0, 4])
    variance = (h @ U) * (1 - h @ U) @ START + h @ (F @ START + joining) + 9
    expected = stats.norm(h @ ((U + F) @ START + joining), np.sqrt(variance)).logpdf(90)
    model = jl.Model(STAGES, seen, effects=[arrivals], **parts)
    assert model.log_likelihood(jl.Counts([1], {"n": [90]})) == pytest.approx(expected)


@pytest.mark.slow
def test_an_entry_can_be_estimated_under_its_stages_names():
    table = jl.StageTable([[0.2, 0], [jl.Parameter(0.3), 0.8]], [[0, 1], [0, 0]], stages=["young", "old"])
    model = jl.Model(table, [], initial=jl.Initial(1))
    slope = jax.grad(lambda own: own.growth_rate(0))(model).parameters["transitions[young>old]"]
    assert slope == pytest.approx(1 / np.sqrt(0.6**2 + 4 * 0.3))


def test_impossible_matrices_are_named():
    with pytest.raises(jl.InputError, match=r"out of large add to 2\.6"):
        jl.StageTable(U + np.array([[0, 0, 0.85], [0, 0, 0.85], [0, 0, 0]]), F, stages=STAGES.stages)
    with pytest.raises(jl.InputError, match="each of the 3 stages"):
        jl.StageTable(U, [[0, 1], [0, 0]])


def test_harvest_and_immigration_follow_their_equations():
    effects = [
        jl.Level("hunt", "harvest", ages="2+", value=0.2),
        jl.Level("number", "immigrants", ages=1, value=7),
        jl.Level("rate", "immigration", ages=3, value=0.05),
    ]
    start = np.array([300.0, 200, 100, 400])
    model = jl.Model(toy.table(), [], effects=effects, initial=jl.Initial(mean=start))
    matrix = toy.leslie(toy.SURVIVAL * [1, 1, 0.8, 0.8], toy.FECUNDITY, True)
    np.testing.assert_allclose(model.project([0, 1]).abundance[1, 0, 0], matrix @ start + [0, 7, 0, 50])
    assert model.growth_rate(0) == pytest.approx(toy.dominant(matrix)[0])


def test_a_life_table_by_spans_shares_one_parameter_in_each():
    table = jl.LifeTable({0: 0.3, "1+": None}, {"2+": jl.Parameter(1.2)}, plus_group=True, both_sexes=True, ages=4)
    model = jl.Model(table, [], initial=jl.Initial(1)).with_values({"survival[1+]": 0.9})
    assert list(model.parameters) == ["survival[1+]", "fecundity[2+]"]
    np.testing.assert_allclose(model.matrix(0), toy.leslie([0.3, 0.9, 0.9, 0.9], [0, 0, 0.6, 0.6], True))
    with pytest.raises(jl.InputError, match="survival is missing at age 1"):
        jl.LifeTable({0: 0.3, "2+": 0.9}, {"2+": 1})
