import jax
import numpy as np
import pytest
import toy
from scipy import stats

import jaxleslie as jl


def test_parameters_are_named_by_period_and_by_owner():
    assert list(toy.model(breakpoints=[2005, 2012]).parameters) == [
        *("survival[2005]", "survival[2012]", "birth[2005]", "birth[2012]", "initial_size", "q")
    ]


def test_values_are_set_by_element_or_as_a_whole():
    model = toy.model(breakpoints=[2005, 2012]).with_values({"birth": [0.5, 0.6], "survival[2012]": 0.7})
    assert [model.parameters[name] for name in ("birth[2005]", "birth[2012]", "survival[2012]")] == [0.5, 0.6, 0.7]


@pytest.mark.slow
def test_a_shared_parameter_gathers_the_gradient_of_every_use():
    apart, data = toy.model(breakpoints=[2005, 2012]), toy.counts()
    shared = apart.set("birth[2012]", same_as="birth[2005]")
    assert "birth[2012]" not in shared.parameters
    slopes = jax.grad(lambda m: m.log_likelihood(data))(apart).parameters
    joint = jax.grad(lambda m: m.log_likelihood(data))(shared).parameters["birth[2005]"]
    assert joint == pytest.approx(slopes["birth[2005]"] + slopes["birth[2012]"])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jl.LifeTable([0.5, 1.2], [0, 1]), "survival at age 1 is 1.2"),
        (lambda: jl.LifeTable([0.5, jl.Parameter(1.2)], [0, 1]), r"survival\[1\] is 1.2"),
        (lambda: jl.LifeTable([0.5, 0.5], [1, 1]), "newborns do not breed"),
        (lambda: jl.LifeTable([0.5, 0.5], [0, 1, 1]), "same number of ages"),
        (lambda: jl.LifeTable([0.5] * 1001, [0] * 1001), "1,000 ages"),
        (lambda: jl.Steps("adult", "survival", rule="set", factor=1.2), "adult is 1.2"),
        (lambda: jl.Steps("adult", "survivl"), "Did you mean 'survival'"),
        (lambda: jl.Steps("young", "survival", rule="ramp"), "closed span"),
        (lambda: jl.Count("x", ages=[1, 2, 3]), "Cannot read the ages"),
        (lambda: jl.Parameter(2, name="p", upper=1), "p is 2"),
        (lambda: jl.Parameter(name="p", upper=1, prior=jl.Prior("uniform", 0, 2)), "prior of p.*outside"),
        (lambda: toy.model().set("brith[2012]", 1), r"Did you mean 'birth\[2012\]'"),
        (lambda: toy.model(breakpoints=[2012, 2005]), "increasing order"),
        (lambda: toy.model(breakpoints=[2012, 2012]), "2012 is repeated"),
        (lambda: toy.model(effects=[jl.Steps("old", "survival", ages="9+")]), "old names age 9"),
        (lambda: toy.model(effects=[jl.Steps("link", "linked")]), "needs a linked life table"),
    ],
)
def test_mistakes_are_named_when_the_part_is_built(make, message):
    with pytest.raises(jl.InputError, match=message):
        make()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "bounds", "expected"),
    [
        (jl.Prior("uniform", 1, 3), (0, 5), stats.uniform(1, 2)),
        (jl.Prior("loguniform", 1, 30), (0, np.inf), stats.loguniform(1, 30)),
        (jl.Prior("normal", 1, 2), (0, 4), stats.truncnorm(-0.5, 1.5, 1, 2)),
        (jl.Prior("lognormal", 2, 0.5), (0, np.inf), stats.lognorm(0.5, scale=2)),
    ],
)
def test_priors_have_scipys_quantiles(prior, bounds, expected):
    z = np.linspace(-3, 3, 7)
    np.testing.assert_allclose(prior.from_normal(z, *bounds), expected.ppf(stats.norm.cdf(z)), rtol=1e-9)
    np.testing.assert_allclose(prior.to_normal(prior.from_normal(z, *bounds), *bounds), z, atol=1e-8)
