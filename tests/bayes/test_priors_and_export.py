import numpy as np
import pytest
import toy
from scipy import stats

import jaxleslie as jl
from jaxleslie._bayes.space import Space
from jaxleslie._estimation.preparation import prepare


@pytest.mark.parametrize(
    ("error", "added"),
    [
        (jl.Normal(40.0), 40),
        (jl.Normal(jl.Parameter(prior=jl.Prior("uniform", 0, 100))), 50),
        (jl.LogNormal(0.05), None),
    ],
)
def test_a_backwards_prior_holds_the_sd_that_the_family_adds(error, added):
    counts = jl.Counts([2000, 2001], {"young": [1000, 900]}, sd={"young": [30, 30]})
    task = prepare(toy.one_series(error), counts)
    x, _ = Space(task, ("young", 2000)).natural(np.eye(len(task.start))[0])
    sd = np.hypot(30, added) if added else 1000 * stats.lognorm(np.sqrt(np.log1p(0.03**2) + 0.05**2)).std()
    assert x[0] - 1000 == pytest.approx(sd, rel=1e-9 if added else 3e-3)
