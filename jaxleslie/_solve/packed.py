"""Compiling a small function of pytrees, where handing each leaf to XLA would take longer than the work itself."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxleslie._compile import SHAPES
from jaxleslie._parameters.tree import float64
from jaxleslie._solve.devices import LaneKernel, key_of
from jaxleslie._solve.packing import Packing


def packed_call(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, compiled to take its arguments as one row of doubles, and giving its results in NumPy."""

    @lru_cache(maxsize=SHAPES)
    @float64
    def compiled(arguments: Packing) -> tuple[LaneKernel, Packing]:
        traced = jax.jit(lambda row: function(*arguments.unpack(row)))

        def run(row: Array) -> Array:
            return jax.numpy.asarray(Packing.pack(traced(row)))

        results = Packing.of(traced.eval_shape(np.zeros(arguments.size)))
        return LaneKernel(run, batched=1, key=key_of((function.__qualname__, arguments))), results

    @wraps(function)
    def call(*arguments: Any) -> Any:
        kernel, results = compiled(Packing.of(arguments))
        return results.unpack(kernel.map(1, Packing.pack(arguments)[None])[0])

    return call
