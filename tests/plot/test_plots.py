from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
import toy

import jaxleslie as jl

STORED = toy.ROOT / "tests" / "stored" / "version_1"


def test_plots_take_and_return_axes(small):
    _, axes = plt.subplots(1, 3)
    assert jl.plot.fit(small, "young", ax=axes[0]) is axes[0]
    np.testing.assert_array_equal(axes[0].lines[1].get_ydata(), toy.counts()["young"].values)
    assert jl.plot.surface(small.surface("q", "birth[2012]", points=5), ax=axes[1]) is axes[1]
    assert jl.plot.rates(small).shape == (3,)
    with pytest.raises(jl.InputError, match="2 panels"):
        jl.plot.residuals(small, ax=axes[2])
    plt.close("all")


def band(axes):
    heights = axes.collections[0].get_paths()[0].vertices[:, 1]
    return heights.min(), heights.max()


@pytest.mark.slow
def test_a_small_sample_is_drawn_with_adjusted_limits_and_says_so(small):
    warned = replace(small, notes=(jl.Caveat("small_sample", "Few observations.", ""),))
    assert "small_sample" not in [own.code for own in small.warnings]
    for plot, table, name in ((jl.plot.rates, small.rates, "survival"), (jl.plot.fit, small.predictions, "young")):
        for fit, method in ((small, "wald"), (warned, "adjusted")):
            axes, rows = plot(fit, name), table(method=method).query("quantity == @name")
            assert band(axes) == (rows.lower.min(), rows.upper.max())
            labels = [text.get_text() for text in axes.get_legend().texts] if axes.get_legend() else []
            assert labels == ["95% adjusted limits"] * (method == "adjusted")
    plt.close("all")
