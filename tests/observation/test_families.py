import jax
import numpy as np
import pytest
import toy
from scipy import stats
from toy import one_series

import jaxleslie as jl

SEEN = np.array([190.0, 170, 210, 160])
MEAN = toy.path(change=2100)[[0, 2, 2, 5], 0]
SURVEYS = [2000, 2002, 2002, 2005]


@pytest.mark.slow
@pytest.mark.parametrize("error", [jl.Poisson(), jl.NegativeBinomial(2)])
def test_a_zero_count_with_mean_zero_is_finite(error):
    data = jl.Counts([2000], {"young": [0]})
    value, slopes = jax.value_and_grad(lambda m: m.log_likelihood(data))(one_series(error, 0.0))
    assert value == 0
    assert np.isfinite(slopes.parameters["initial_size"])


def test_the_negative_binomial_keeps_its_precision_at_huge_sizes():
    model = one_series(jl.NegativeBinomial(1e14)).replace(initial=jl.Initial(50, ages=0))
    assert model.log_likelihood(jl.Counts([2000], {"young": [50]})) == pytest.approx(stats.poisson(50).logpmf(50))


def test_impossible_observations_are_named():
    with pytest.raises(jl.InputError, match=r"young is 0 in 2002.*count family"):
        one_series(jl.LogNormal()).log_likelihood(jl.Counts([2000, 2002], {"young": [5, 0]}))
    with pytest.raises(jl.InputError, match="young is -999 in 2002"):
        jl.Counts([2000, 2002], {"young": [5, -999]})
    with pytest.raises(jl.InputError, match="whole numbers"):
        one_series(jl.Poisson()).log_likelihood(jl.Counts([2000], {"young": [2.5]}))
    with pytest.raises(jl.InputError, match="Did you mean 'yuong'"):
        one_series(jl.Poisson()).log_likelihood(jl.Counts([2000], {"yuong": [2]}))
