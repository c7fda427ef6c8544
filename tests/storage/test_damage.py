"""Files that are damaged, or that could be restored in two ways."""

import contextlib
import io

import numpy as np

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
