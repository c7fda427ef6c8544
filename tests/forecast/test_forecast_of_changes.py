import numpy as np
import pytest
import toy

import jaxleslie as jl


@pytest.mark.slow
def test_a_forecast_of_changes_follows_scenarios_and_carries_noise_forward():
    other = jl.LifeTable(toy.SURVIVAL, toy.FECUNDITY * 1.02, plus_group=True)
    # Errors that cancel, so that the truth is what fits best. A random draw leaves it outside the limits now and then.
    exact, errors = toy.counts(sd=0, birth=1), np.exp(0.05 * np.resize([1, -1, -1, 1], len(toy.YEARS)))
    counts = exact.with_values({"young": exact["young"].values * errors, "older": exact["older"].values / errors})
    result = jl.changes(toy.model(), counts, life_table=[toy.table(), other])
    assert min(result.life_tables.values()) > 0.1
    ahead = jl.forecast(result, 10, scenarios={"as now": {}, "table": {"survival": 1.0, "birth": 1.0}})
    now = toy.path(birth=1)[-1]
    for name, survival in (("as now", 0.9), ("table", 1.0)):
        truth = (np.linalg.matrix_power(toy.leslie(toy.SURVIVAL * survival, toy.FECUNDITY, True), 10) @ now).sum()
        assert ahead.paths[name].shape == (1000, 11)
        lower, upper = np.quantile(ahead.paths[name][:, -1], [0.025, 0.975])
        assert truth / 1.6 < lower < truth < upper < truth * 1.6
    # With the lasting rates set, only yearly noise can make one year's growth differ from the last's.
    growth = np.diff(np.log(ahead.paths["table"]), axis=1)
    assert np.std(growth[:, -1] - growth[:, -2]) > 0.005
