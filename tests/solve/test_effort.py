import pytest

import jaxleslie as jl
from jaxleslie._estimation.preparation import explicit_variances


@pytest.mark.slow
def test_explicit_sds_converge_in_a_tenth_of_the_default_iterations(holmes, best):
    model, counts = holmes
    fit = jl.fit(explicit_variances(model, counts), counts, starts=1, iterations=50)
    assert fit.converged and fit.nll == pytest.approx(best.nll, abs=1e-6)
