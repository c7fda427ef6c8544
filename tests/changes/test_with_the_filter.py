import numpy as np
import pytest
import toy

import jaxleslie as jl


@pytest.mark.slow
def test_a_filter_with_nothing_to_integrate_gives_the_plain_answer():
    counts, error = toy.counts(3, survival=0.98, birth=1), jl.LogNormal(0.05)
    options = {"draws": 400, "breakpoints": jl.Placements(2008, 2016, up_to=1)}
    model = toy.model(error, effects=[jl.Steps("survival", "survival")])
    first = toy.path()[0]
    plain = jl.changes(model.replace(initial=jl.Initial(mean=first)), counts, **options)
    filtered = jl.changes(
        model.replace(initial=jl.Initial(mean=first, sd=first * 1e-9), likelihood="kalman"), counts, **options
    )
    assert filtered.sound and 0.1 < plain.probability < 0.9
    spread = np.hypot(plain.probability_error, filtered.probability_error)
    assert filtered.probability == pytest.approx(plain.probability, abs=3.5 * spread + 0.02)
