import jax
import numpy as np
import pandas as pd
import pytest
import toy

import jaxleslie as jl


@pytest.fixture(scope="module")
def rssl():
    return jl.load("steller_rssl")


@pytest.mark.slow
def test_the_matrix_is_that_of_table_2_and_figure_2(rssl):
    table, printed = rssl[0].life_table, pd.read_csv(toy.ROOT / "experiments/published/battaile_table_2.csv")
    raw = table.table
    np.testing.assert_allclose(np.diag(raw.matrix(), -1), printed.survival_RSSL[1:], atol=2e-4)
    ages = np.arange(3, 32)
    np.testing.assert_allclose(raw.survival(ages) * raw.maturity(ages), printed.fertility_RSSL[3:], atol=2e-4)
    top = [0, 0, 0, 0.0179, 0.1099, 0.2977, 0.3693, 0.3734, 0.3676, 0.2960, 0]
    np.testing.assert_allclose(np.asarray(table.matrix())[0, [*range(9), 30, 31]], top, atol=2e-4)
    below = [0.7885, 0.8290, 0.8695, 0.8905, 0.8772, 0.8661, 0.8566, 0.8483, 0.7587]
    np.testing.assert_allclose(np.diag(table.matrix(), -1)[[*range(8), 30]], below, atol=2e-4)
    assert table.adjustment() == pytest.approx(0.9782, abs=5e-5)
    assert jl.load("fur_seal")[0].life_table.adjustment() == pytest.approx(1.0088, abs=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("rule", "value"), [("add", -0.07), ("uniform", 0.9)])
def test_one_value_moves_survival_and_fertility_together(rssl, rule, value):
    model = rssl[0].replace(effects=[jl.Steps("link", "linked", rule=rule, factor=value)])
    curve = 1 + 0.6429 - 0.6535 * np.arange(32) ** 0.0824
    curve = curve + value if rule == "add" else curve * value
    expected = np.diag([0.806, 0.8474, 0.8888, *curve[4:]], -1)
    expected[0, 3:31] = (curve**2 * 0.5 / (1 + np.exp(-2.1252 * (np.arange(32) - 4.4652))))[3:31]
    np.testing.assert_allclose(model.matrix(1990), expected * model.life_table.adjustment(), atol=1e-12)


@pytest.mark.slow
def test_linked_and_unlinked_models_rank_in_the_published_order(rssl, holmes):
    linked, data = rssl
    juvenile, *others = holmes[0].effects
    uniform = holmes[0].replace(effects=[jl.Steps("juvenile", "survival", ages="0-2", factor=juvenile.factor), *others])
    models = [
        uniform.replace(life_table=name, name=name, candidates=linked.candidates)
        for name in ("HFYS", "CP1982", "WT2006")
    ]
    models = [
        model.replace(life_table=uniform.candidates.life_tables[model.name], candidates=type(model.candidates)())
        for model in models
    ]
    expected = {
        3: (["HFYS", "RSSL", "CP1982", "WT2006"], [-0.5467, -0.5564, -0.5659, -0.5812], [0.548, 0.755, 0.806, 1], 9757),
        2: (["RSSL", "HFYS", "WT2006", "CP1982"], [-0.5482, -0.5569, -0.5717, -0.5803], [0.553, 0.722, 0.816, 1], 9684),
    }
    for series, (order, m0, juveniles, pups) in expected.items():
        grid = jl.grid([own.replace(observations=own.observations[:series]) for own in (linked, *models)], data)
        table = grid.table().set_index("life_table")
        assert list(table.index) == order
        row = table.loc["RSSL"]
        np.testing.assert_allclose([-0.6429 - row[f"shift[#{i}]"] for i in (1, 2, 3, 4)], m0, atol=2e-3)
        np.testing.assert_allclose([0.8888 * row[f"juvenile[#{i}]"] for i in (1, 2, 3, 4)], juveniles, atol=2e-3)
        assert row["initial_pups"] == pytest.approx(pups, rel=2e-3)


@pytest.mark.slow
def test_the_two_sex_model_recovers_simulated_parameters():
    model, data = jl.load("harbor_seal")
    assert "simulated" in model.name
    truth = model.with_values({"initial_pups": 1014, "juvenile": [0.6, 1.2, 1.2], "adult": [0.85, 0.92, 1.04]})
    precise = truth.replace(observations=[jl.Count("nonpups", ages="1+", error=jl.LogNormal(0.002))])
    fit = jl.fit(model, precise.simulate(data, jax.random.key(0)))
    assert np.all(np.abs(fit.estimate - list(truth.parameters.values())) < 4 * fit.se)
    assert np.all(fit.se < 0.05 * fit.estimate)


def test_an_impossible_curve_is_named():
    with pytest.raises(jl.InputError, match=r"survival at age 1 is 1\.4"):
        jl.LinkedTable(
            jl.Weibull(-0.5, 0.1, 1.0), jl.Logistic(1, 4), juvenile_survival=[0.5], ages=9, first_pregnancy=2
        )
