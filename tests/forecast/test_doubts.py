"""What a forecast refuses, and what it warns of."""

import pytest

import jaxleslie as jl


def test_sizes_past_their_limits_are_refused_at_once(small):
    for name, call in {
        "draws is": lambda: jl.forecast(small, draws=10**9),
        "draws times years": lambda: jl.forecast(small, 5000, draws=10**6),
        "draws is 2": lambda: jl.sample(small.model, small.counts, draws=2 * 10**9),
        "replicates": lambda: small.confint(method="bootstrap", replicates=10**9),
        "points": lambda: small.surface("q", "initial_size", points=10**6),
    }.items():
        with pytest.raises(jl.InputError, match=f"{name}.*limit"):
            call()
