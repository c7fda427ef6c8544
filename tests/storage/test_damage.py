"""Files that are damaged, or that could be restored in two ways."""

import contextlib
import io
import os
import subprocess
import sys

import equinox as eqx
import numpy as np
import pytest
import toy

import jaxleslie as jl
from jaxleslie._storage import saved


def test_no_flipped_bit_gives_another_error_or_other_numbers():
    whole, refused = saved.archive({"x": np.zeros(300)}), 0
    for bit in range(8 * len(whole)):
        damaged = bytearray(whole)
        damaged[bit // 8] ^= 1 << bit % 8
        refused += 1
        with contextlib.suppress(jl.InputError):
            assert jl.restore(io.BytesIO(damaged))["x"].tolist() == [0] * 300
            refused -= 1
    assert refused > 4 * len(whole)


def driven_by(*functions):
    effects = [
        jl.Covariates(f"effect{i}", "fecundity", years=[2000], data=[1.0], module=eqx.nn.Lambda(function))
        for i, function in enumerate(functions)
    ]
    return jl.Model(toy.table(), effects=effects)


def times(slope):
    def scaled(x):
        return slope * x

    return scaled


@pytest.mark.parametrize("pair", [(lambda x: x, lambda x: -x), (times(1.0), times(2.0))])
def test_two_functions_of_one_name_are_refused_in_saving_and_in_restoring(pair, tmp_path):
    with pytest.raises(jl.InputError, match="both called"):
        jl.save(driven_by(*pair), tmp_path / "both.npz")
    jl.save(driven_by(pair[0], pair[0]), tmp_path / "one.npz")
    with pytest.raises(jl.InputError, match="both called"):
        jl.restore(tmp_path / "one.npz", custom=pair)
    assert jl.restore(tmp_path / "one.npz", custom=pair[:1]).effects[1].module.fn.content is pair[0]


CACHED = """
import os, pathlib, warnings, jax
import jaxleslie._storage.program_cache
warnings.simplefilter("error")
run = lambda: jax.jit(lambda x: x + 1)(1.0)
run()
(entry,) = pathlib.Path(os.environ["JAX_COMPILATION_CACHE_DIR"]).glob("*-cache")
size = entry.stat().st_size
os.truncate(entry, size // 2)
jax.clear_caches()
assert run() == 2 and entry.stat().st_size > 0.9 * size
"""


@pytest.mark.slow
def test_a_truncated_entry_of_the_compilation_cache_is_replaced(tmp_path):
    settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    done = subprocess.run([sys.executable, "-c", CACHED], env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
