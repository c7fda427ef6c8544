from dataclasses import replace

import numpy as np
import pytest
import toy

import jaxleslie as jl


def warnings(breakpoints):
    return {own.code: own for own in jl.grid(toy.model(), toy.counts(), breakpoints=breakpoints, starts=2).warnings}


@pytest.mark.slow
@pytest.mark.parametrize(("years", "end"), [(range(2006, 2010), 2009), (range(2015, 2018), 2015)])
def test_a_range_that_stops_short_of_the_change_is_named(years, end):
    """The toy's rates change in 2012."""
    nll = jl.fit(toy.model(), toy.counts(), starts=2).nll
    assert f"{end}, ends the range searched, and 2012 fits better (nll {nll:.2f}" in warnings([years])["search_edge"]


@pytest.mark.slow
def test_a_range_that_holds_the_change_is_not_doubted_even_at_its_end():
    assert warnings([range(2010, 2015)]) == warnings([range(2010, 2013)]) == {}


@pytest.mark.slow
def test_using_every_breakpoint_allowed_is_said_unless_their_number_was_given():
    assert list(warnings(jl.Placements(2010, 2014, up_to=1))) == ["every_breakpoint_used"]
    assert warnings(jl.Placements(2010, 2014, up_to=1, at_least=1)) == {}


def test_only_a_search_of_breakpoints_points_to_changes(small):
    one = jl.compare([small, small])
    assert "`changes`" not in repr(one)
    assert "`changes`" in repr(replace(one, rows=np.array([[2012.0], [2013.0]]))).splitlines()[1]
