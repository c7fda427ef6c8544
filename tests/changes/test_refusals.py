import pytest
import toy

import jaxleslie as jl

SURVIVAL = jl.Steps("survival", "survival")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"priors": 0.5}, "priors takes a dict"),
        ({"priors": {"steps": 0.1}}, "Did you mean 'step'"),
        ({"priors": {"change": 1}}, "change is a probability"),
        ({"priors": {"step": 0}}, "step of survival must be a number above 0"),
        ({"priors": {"noise": {"births": 0.1}}}, "Did you mean 'birth'"),
        ({"priors": {"table_error": float("nan")}}, "table_error must be a number"),
        ({"breakpoints": [2000, 2030]}, "must lie in 2001-2023"),
        ({"breakpoints": jl.Placements(2001, 2023, up_to=22)}, "at most 20 breakpoints"),
        ({"draws": 10}, "draws"),
        ({"life_table": "other"}, "Unknown life table"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises(jl.InputError, match=words):
        jl.changes(toy.model(), toy.counts(), **options)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda: (toy.model(), toy.counts()), "Expected a Model"),
        (lambda: toy.model(effects=[jl.Steps("s", "survival", factor=0.9)]), "nothing that could change"),
        (
            lambda: toy.model().set("birth[2012]", 1, fixed=True).replace(breakpoints=[2012, 2018]),
            "settings of its own",
        ),
        (lambda: toy.model(terms=[jl.Penalty("p", of="birth[2012]", mean=1, sd=0.1)]), r"uses birth\[2012\]"),
        (lambda: toy.model().set("birth", upper=0.9), "assume a change"),
        (lambda: toy.model(effects=[jl.Steps("s", "survival", rule="set")]), 'rule "set"'),
        (lambda: toy.model(effects=[jl.Steps("h", "harvest", rule="set")]), "0 in the life table"),
    ],
)
def test_what_it_cannot_do_is_refused(model, words):
    with pytest.raises(jl.InputError, match=words):
        jl.changes(model(), toy.counts())


def test_too_few_years_are_refused():
    with pytest.raises(jl.InputError, match="too few"):
        jl.changes(toy.model(), jl.Counts([2000, 2002], {"young": [9, 8], "older": [20, 19]}))


@pytest.mark.slow
def test_searched_whole_years_are_refused():
    with pytest.raises(jl.InputError, match="cull_start is a whole number"):
        jl.changes(toy.model(effects=[SURVIVAL, jl.KnifeEdge("cull", "survival")]), toy.counts())
