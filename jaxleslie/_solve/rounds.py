"""A round: a few steps of each lane, all with fresh curvature or all by BFGS. It is the solver's compiled kernel."""

from functools import lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxleslie._solve.devices import SMALL_BLOCK, LaneKernel, key_of
from jaxleslie._solve.packing import Packing
from jaxleslie._solve.step import (
    DEGENERATE,
    ITERATION_LIMIT,
    NOT_FINITE,
    RUNNING,
    Point,
    Problem,
    State,
    begin,
    iterate,
)

Row = Float[Array, " number"]


class Settings(NamedTuple):
    """What the lanes of one round share. `iterations` is the limit on a lane's evaluations in all its rounds."""

    fresh: Any
    steps: Any
    tolerance: Any
    iterations: Any


@lru_cache(maxsize=64)
def _blank(size: int, memory: int) -> tuple[Packing, np.ndarray]:
    state = begin(np.zeros(size), np.zeros(size), np.zeros(size), np.zeros(memory), 0.0)
    return Packing.of(state), Packing.pack(state)


def new_lanes(problem: Problem, count: int, size: int) -> tuple[Float[np.ndarray, "lane number"], State]:
    """The states of lanes yet to start: as the rows that the kernel takes, and as views of those."""
    packing, row = _blank(size, problem.memory_size)
    packed = row[None].repeat(count, axis=0)
    return packed, packing.unpack(packed)


@lru_cache(maxsize=64)
def kernel_for(problem: Problem, size: int, block: int) -> LaneKernel:
    """It takes rows of states, rows of inputs and the `Settings`, and gives the states a round later."""
    packing = _blank(size, problem.memory_size)[0]

    def advance(packed: Row, inputs: Row, shared: Row) -> Row:
        settings = Settings(*shared)

        def going(carry: tuple[Array, State]) -> Array:
            return (carry[0] < settings.steps) & (carry[1].status == RUNNING)

        def once(carry: tuple[Array, State]) -> tuple[Array, State]:
            state = iterate(problem, carry[1], inputs, settings.fresh > 0, settings.tolerance)
            spent = (state.status == RUNNING) & (state.iterations >= settings.iterations)
            return carry[0] + 1, state._replace(status=jnp.where(spent, ITERATION_LIMIT, state.status))

        return Packing.pack(lax.while_loop(going, once, (jnp.zeros(()), packing.unpack(packed)))[1])

    return LaneKernel(advance, batched=2, shared=1, key=key_of(problem), block=block)


def evaluate_at(
    problem: Problem,
    x: Float[np.ndarray, "lane parameter"],
    inputs: Float[np.ndarray, "*lane number"],
    width: int,
    memory: Any = 0.0,
    fresh: bool = False,
    block: int = SMALL_BLOCK,
) -> Point:
    """Each lane's evaluation by the compiled round, on the solver's scale. NaN where it is not finite."""
    packed, state = new_lanes(problem, *x.shape)
    state.x[:] = state.trial[:] = state.lower[:] = state.upper[:] = x
    state.memory[:] = memory
    inputs = np.broadcast_to(inputs, (len(x), inputs.shape[-1]))
    settings = np.array(Settings(fresh, steps=1, tolerance=0.0, iterations=1))
    packed[:] = kernel_for(problem, x.shape[1], block).map(width, packed, inputs, shared=(settings,))
    valid = np.where(state.status == NOT_FINITE, np.nan, 1)
    return Point(
        state.value * valid, state.gradient * valid[:, None], state.curvature, state.status == DEGENERATE, state.memory
    )
