"""Optima that are not what they seem."""

import re

import numpy as np
import pytest
import toy
from scipy import stats

import jaxleslie as jl
from jaxleslie._estimation.preparation import prepare
from jaxleslie._estimation.survival_cap import capping


def capped(*effects):
    task = prepare(toy.model(effects=effects, breakpoints=[]), toy.counts())
    return capping(task, task.start, np.zeros(task.objective.latent.size))


@pytest.mark.slow
def test_the_share_of_years_in_which_chance_passes_survival_of_1_is_reported():
    (warning,) = capped(jl.Deviations("noise", "survival", sd=0.15))
    share = int(re.search(r"survival past 1 in (\d+)%", warning)[1]) / 100
    assert share == pytest.approx(stats.norm.sf(-np.log(0.9) / 0.15), abs=0.025)
    assert capped(jl.Deviations("noise", "survival", sd=0.02)) == []


@pytest.mark.slow
def test_effects_that_compound_past_survival_of_1_are_reported_by_year():
    good = jl.Known("good", "survival", rule="uniform", years=[2003, 2011], data=1.08)
    (warning,) = capped(good, jl.Steps("better", "survival", factor=1.08, breakpoints=[2010]))
    assert "past 1 in 2011. " in warning
