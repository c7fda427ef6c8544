import numpy as np
import pytest
import toy

import jaxleslie as jl

pytestmark = pytest.mark.slow


def balanced(**truth):
    """The toy counts with errors of 5% that cancel, so that the truth is what fits best."""
    errors = np.exp(0.05 * np.resize([1, -1, -1, 1], len(toy.YEARS)))
    exact = toy.counts(sd=0, **truth)
    return exact.with_values({"young": exact["young"].values * errors, "older": exact["older"].values / errors})


@pytest.fixture(scope="module")
def fall():
    return jl.changes(toy.model(), balanced(birth=1))


def test_a_fall_is_found_dated_and_sized(fall):
    assert fall.sound and fall.probability > 0.99
    years = fall.years().query("quantity == 'survival'")
    assert abs(years.year[years.probability.idxmax()] - 2012) <= 1
    last = fall.rates().query("quantity == 'survival'").iloc[-1]
    assert last.lower < 0.9 < last.upper < 0.95


def test_it_restores(fall, tmp_path):
    jl.save(fall, tmp_path / "changes.npz")
    again = jl.restore(tmp_path / "changes.npz")
    assert repr(again) == repr(fall)
    np.testing.assert_array_equal(again.rates().estimate, fall.rates().estimate)
