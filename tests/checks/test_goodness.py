import numpy as np
import pytest
import toy

import jaxleslie as jl


@pytest.mark.slow
def test_only_the_overdispersed_series_is_called_a_poor_fit():
    rng, exact = np.random.default_rng(0), toy.counts(sd=0)
    young, older = (exact[name].values for name in ("young", "older"))
    counts = jl.Counts(toy.YEARS, {"young": rng.poisson(young), "older": 6 * rng.poisson(older / 6)})
    fit = jl.fit(toy.model(jl.Poisson()), counts)
    result = jl.goodness_of_fit(fit, replicates=99)
    table = result.table().set_index("series")
    predicted = fit.model.predict(counts)
    for name in counts.series:
        tukey = 4 * np.sum((np.sqrt(counts[name].values) - np.sqrt(predicted[name])) ** 2)
        assert table.misfit[name] == pytest.approx(tukey)
        assert table.dispersion[name] == pytest.approx(tukey / (len(toy.YEARS) - 2), rel=0.15)  # chi-square's mean
    assert table.p_value["older"] == 0.01 < 0.05 < table.p_value["young"]
    assert [(own.code, "older" in own) for own in result.warnings] == [("poor_fit", True)]


def test_a_series_with_an_estimated_sd_cannot_be_tested(small):
    with pytest.raises(jl.InputError, match="Every series has its sd estimated"):
        jl.goodness_of_fit(small)
