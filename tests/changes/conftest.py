import numpy as np
import pytest
import toy

import jaxleslie as jl


@pytest.fixture(scope="session")
def balanced():
    """The toy counts with errors of 5% that cancel, so that the truth is what fits best."""

    def counts(**truth):
        exact, errors = toy.counts(sd=0, **truth), np.exp(0.05 * np.resize([1, -1, -1, 1], len(toy.YEARS)))
        return exact.with_values({"young": exact["young"].values * errors, "older": exact["older"].values / errors})

    return counts


@pytest.fixture(scope="session")
def fall(balanced):
    return jl.changes(toy.model(), balanced(birth=1))
