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
