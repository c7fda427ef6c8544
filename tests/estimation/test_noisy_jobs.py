"""Fits with process noise serve every job that plain ones do."""

import json

import numpy as np
import pytest
import toy

import jaxleslie as jl
from jaxleslie._cli.main import main
from jaxleslie._search import blocks

NOISY = toy.ROOT / "experiments" / "peer" / "noisy.toml"
pytestmark = pytest.mark.slow


@pytest.mark.parametrize("likelihood", ["laplace", "kalman"])
def test_grids_checkpoints_profiles_bootstraps_and_peels(likelihood, tmp_path, monkeypatch):
    model, counts = jl.load(NOISY)
    fit = jl.fit(model := model.replace(likelihood=likelihood), counts)

    search = {"breakpoints": [[2011, 2012, 2013]], "chunk": 2, "checkpoint": jl.Checkpoint(tmp_path)}
    grid = jl.grid(model, counts, **search)
    assert grid.nll[grid.breakpoints.index((2012,))] == pytest.approx(fit.nll, abs=1e-5)
    with monkeypatch.context() as patched:
        patched.setattr(blocks, "search", None)
        assert jl.grid(model, counts, **search).table().equals(grid.table())

    name = "survival[2012]"
    limit = fit.confint(name, method="profile").table().lower[0]
    held = jl.fit(model.set(name, limit, fixed=True), counts)
    assert 2 * (held.nll - fit.nll) == pytest.approx(3.8415, abs=0.01)

    resampled = fit.confint(name, method="bootstrap", replicates=39).table().iloc[0]
    assert resampled.lower < fit.parameters[name] < resampled.upper < 1
    assert np.isfinite(list(jl.retrospective(fit, peels=2).summary.values())).all()


def test_flags_choose_the_filter_and_the_restricted_likelihood(capsys):
    model, counts = jl.load(NOISY)
    assert main(["fit", str(NOISY), "--likelihood", "kalman", "--restricted", "--json"]) == 0
    expected = jl.fit(model.replace(likelihood="kalman", restricted=True), counts)
    assert json.loads(capsys.readouterr().out)["nll"] == pytest.approx(expected.nll, abs=1e-8)
    assert abs(expected.nll - jl.fit(model.replace(likelihood="kalman"), counts).nll) > 0.5
