"""No way of giving a bound or a value takes a parameter out of the range that its field allows."""

import pytest
import toy

import jaxleslie as jl


@pytest.mark.parametrize(
    "build",
    [
        lambda: toy.model().set("survival[2012]", lower=-0.5, upper=0),
        lambda: toy.model().set("survival", -0.2, lower=-0.5, upper=0),
        lambda: jl.Steps("survival", "survival", factor=jl.Parameter(lower=-0.5, upper=0)),
        lambda: jl.Steps("survival", "survival", factor=jl.Parameter(-0.1, lower=-0.5, upper=0)),
    ],
)
def test_bounds_that_leave_a_factor_no_room_are_refused_as_written(build):
    with pytest.raises(jl.InputError, match=r'survival.*\[-0.5, 0\].*a factor is 0 or more.*rule = "add"'):
        build()


def test_other_fields_keep_their_ranges_too():
    model = toy.model(effects=[jl.SmoothImpact("spill", "survival")], breakpoints=[])
    with pytest.raises(jl.InputError, match=r"spill_magnitude, \[1, 2\].*from 0 to 1"):
        model.set("spill_magnitude", lower=1, upper=2)
    with pytest.raises(jl.InputError, match="initial_size is -5"):
        model.set("initial_size", -5, lower=-10)


def test_wide_bounds_are_narrowed_and_given_ones_can_be_widened_again():
    spec = toy.model().set("birth", lower=0.5, upper=1.5).set("birth", lower=-1, upper=3).effects[1].factor.spec
    assert (spec.lower, spec.upper) == (0, 3)
    assert jl.Steps("a", "survival", rule="add", factor=jl.Parameter(lower=-0.5, upper=0)).factor.spec.lower == -0.5


def test_a_shared_parameter_needs_room_within_all_its_bounds():
    model = toy.model().set("survival", upper=1).set("birth", lower=1)
    with pytest.raises(jl.InputError, match=r"survival\[2012\] is shared.*no room"):
        model.set("birth[2012]", same_as="survival[2012]")


def test_an_entry_of_a_list_of_numbers_cannot_be_estimated():
    with pytest.raises(jl.InputError, match='`structure` is a list, whose single entries cannot be "estimate"'):
        jl.Initial(structure=[400, jl.Parameter(), 300])
