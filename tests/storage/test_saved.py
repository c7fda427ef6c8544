import json
import os
import shutil
import zipfile

import jax.numpy as jnp
import numpy as np
import pytest
import toy

import jaxleslie as jl

STORED = toy.ROOT / "tests" / "stored" / "version_1"
SEARCH = {"breakpoints": [range(2008, 2016)], "chunk": 2}


def test_a_fit_reloads_whole(best, tmp_path):
    jl.save(best, tmp_path / "fit.npz")
    again = jl.restore(tmp_path / "fit.npz")
    assert (repr(again), again.versions) == (repr(best), best.versions)
    assert again.model.log_likelihood(again.counts) == pytest.approx(-best.nll)
    assert again.confint("p2", method="profile")["p2"] == best.confint("p2", method="profile")["p2"]
    assert again.model.replace(life_table="Y1994").life_table.survival[0] == 0.7894
    with pytest.raises(jl.InputError, match="already exists"):
        jl.save(best, tmp_path / "fit.npz")


def test_files_of_version_1_still_open(tmp_path):
    """These files are never regenerated: they stand for what users have stored."""
    model, counts = jl.load(STORED / "model.toml")
    fit, grid = jl.restore(STORED / "fit.npz"), jl.restore(STORED / "grid.npz")
    assert fit.model.log_likelihood(counts) == pytest.approx(-fit.nll)
    assert grid.best.nll == pytest.approx(fit.nll)
    shutil.copytree(STORED / "checkpoint", tmp_path / "checkpoint")
    resumed = jl.grid(model, counts, chunk=2, checkpoint=jl.Checkpoint(tmp_path / "checkpoint"))
    np.testing.assert_array_equal(resumed.nll, grid.nll)


class Trend(jl.Effect):
    slope: jl.Parameter

    def values(self, years):
        return jnp.exp(self.slope * (years - 2000))


def test_a_users_own_class_must_be_named_to_be_restored(tmp_path):
    model = toy.model(effects=[Trend("trend", "fecundity", jl.Parameter(0.01))], breakpoints=[])
    jl.save(model, tmp_path / "model.npz")
    with pytest.raises(jl.InputError, match=r"uses Trend.*`custom`"):
        jl.restore(tmp_path / "model.npz")
    assert jl.restore(tmp_path / "model.npz", custom=[Trend]).parameters["trend_slope"] == 0.01


def test_damaged_and_newer_files_are_refused(tmp_path):
    (tmp_path / "cut.npz").write_bytes((STORED / "fit.npz").read_bytes()[:500])
    with pytest.raises(jl.InputError, match="damaged"):
        jl.restore(tmp_path / "cut.npz")
    with zipfile.ZipFile(tmp_path / "new.npz", "w") as packed:
        packed.writestr("manifest.json", json.dumps({"format": "jaxleslie result", "version": 99}))
    with pytest.raises(jl.InputError, match="format version 99"):
        jl.restore(tmp_path / "new.npz")


@pytest.mark.parametrize(
    "failure", [OSError(28, "No space left on device"), KeyboardInterrupt()], ids=["full disk", "ctrl-c"]
)
def test_an_interrupted_grid_keeps_its_chunks_and_resumes_to_the_same_result(tmp_path, monkeypatch, failure):
    whole, sync, calls = jl.grid(toy.model(), toy.counts(), **SEARCH), os.fsync, []

    def failing(descriptor):
        calls.append(descriptor)
        if len(calls) == 4:
            raise failure
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", failing)
    with pytest.raises(type(failure)):
        jl.grid(toy.model(), toy.counts(), **SEARCH, checkpoint=jl.Checkpoint(tmp_path))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["chunk-000000.npz", "chunk-000001.npz", "job.json"]
    resumed = jl.grid(toy.model(), toy.counts(), **SEARCH, checkpoint=jl.Checkpoint(tmp_path))
    assert len(calls) == 6
    assert resumed.table().equals(whole.table())


def test_the_checkpoint_of_another_grid_is_refused_and_left_alone(tmp_path):
    jl.grid(toy.model(), toy.counts(), **SEARCH, checkpoint=jl.Checkpoint(tmp_path))
    with pytest.raises(jl.InputError, match=r"Checkpoint\(folder\)"):
        jl.grid(toy.model(), toy.counts(), **SEARCH, checkpoint=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(jl.InputError, match="the counts differ"):
        jl.grid(toy.model(), toy.counts(seed=1), **SEARCH, checkpoint=jl.Checkpoint(tmp_path))
    with pytest.raises(jl.InputError, match="the models differ"):
        jl.grid(toy.model().set("q", upper=3), toy.counts(), **SEARCH, checkpoint=jl.Checkpoint(tmp_path))
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
