"""Many lanes of one problem, solved together.

A vmapped loop runs until its slowest lane ends, so lanes go through the compiled step in short rounds
and finished ones are dropped between rounds. A lane's path depends on its own inputs alone, never on
which others share its chunk, so results do not change with the number of threads.
"""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxleslie._parameters.tree import float64
from jaxleslie._solve import variances
from jaxleslie._solve.basis import Basis, Rebased, coordinates, join_inputs, parameters
from jaxleslie._solve.devices import Kernel
from jaxleslie._solve.packing import Packing
from jaxleslie._solve.step import (
    CONVERGED,
    DEGENERATE,
    ITERATION_LIMIT,
    NOT_FINITE,
    REFRESH,
    RUNNING,
    Point,
    Problem,
    State,
    begin,
    iterate,
)

Lanes = Float[np.ndarray, "lane parameter"]
Indices = Int[np.ndarray, " lane"]

FRESH_ROUND, BFGS_ROUND = 2, 4
# (Gauss-Newton steps, damping) to open with, far from an optimum and near one.
COLD, WARM = (6, 0.1), (2, 0.01)
FAR = 1.0
"""While a round lowers a cold lane's value by more than this, curvature changes too fast for BFGS to follow."""
ARRIVED = 0.1
"""A lane has reached a known optimum's basin when it is less than this above it, in fact and by its quadratic."""


@dataclass(frozen=True)
class Effort:
    """`iterations` is the most evaluations a lane may use; `width` is the lanes per device in one call.

    `rebase(inputs, lower, upper)` may give each lane a basis to be solved in. `stand_in(problem, inputs)` may give
    an equal problem that is compiled already.
    """

    width: int
    iterations: int = 500
    tolerance: float = 1e-7
    rebase: Callable[[Any, Any, Any], Basis | None] | None = None
    stand_in: Callable[[Any, Any], tuple[Any, Any]] | None = None

    def basis(self, inputs: np.ndarray, x: Lanes, lower: Any, upper: Any) -> Basis | None:
        if self.rebase is None:
            return None
        rows = np.broadcast_to(inputs, (len(x), inputs.shape[-1]))
        return self.rebase(rows, np.broadcast_to(lower, x.shape), np.broadcast_to(upper, x.shape))


class Solution(NamedTuple):
    """Where each lane ended. `information` is the last Gauss-Newton matrix on its way.

    If the lane had a basis, that and `gradient` are with respect to its coordinates.
    """

    x: Lanes
    value: Float[np.ndarray, " lane"]
    gradient: Lanes
    status: Indices
    iterations: Indices
    information: Float[np.ndarray, "lane parameter parameter"]

    def take(self, lanes: Any) -> "Solution":
        return Solution(*(field[lanes] for field in self))


def _blank(size: int, memory: int) -> State:
    return begin(np.zeros(size), np.zeros(size), np.zeros(size), np.zeros(memory), 0.0)


@lru_cache(maxsize=64)
def kernel_for(problem: Problem, size: int) -> Kernel:
    """The compiled round. Its `settings` are (fresh, steps, tolerance, iteration limit)."""
    packing = Packing.of(_blank(size, problem.memory_size))

    def advance(packed: Array, inputs: Array, settings: Array) -> Array:
        fresh, steps, tolerance, limit = settings
        step = jax.vmap(partial(iterate, problem, fresh=fresh > 0, tolerance=tolerance))

        def going(carry: tuple[Array, State]) -> Array:
            return (carry[0] < steps) & jnp.any(carry[1].status == RUNNING)

        def once(carry: tuple[Array, State]) -> tuple[Array, State]:
            state = step(carry[1], inputs)
            spent = (state.status == RUNNING) & (state.iterations >= limit)
            return carry[0] + 1, state._replace(status=jnp.where(spent, ITERATION_LIMIT, state.status))

        state = lax.while_loop(going, once, (jnp.zeros(()), packing.unpack(packed)))[1]
        return jnp.concatenate([field.reshape(len(packed), -1) for field in state], axis=1)

    # A function or object that shows only its address is not settled by its text, so such a problem has no key.
    return Kernel(advance, batched=2, shared=1, key="" if " at 0x" in repr(problem) else repr(problem))


class _Run:
    """The queues of one call to `minimise`, shared by the threads that feed the kernel."""

    def __init__(
        self,
        problem: Problem,
        size: int,
        inputs: np.ndarray,
        parents: Indices,
        effort: Effort,
        tick: Callable[[int], None],
    ) -> None:
        blank = _blank(size, problem.memory_size)
        self.kernel, self.inputs, self.effort, self.tick = kernel_for(problem, size), inputs, effort, tick
        self.packed = np.tile(Packing.pack(blank), (len(inputs), 1))
        self.state: State = Packing.of(blank).unpack(self.packed)  # views of `packed`
        self.information = np.zeros((len(inputs), size, size))
        self.opening = np.zeros(len(inputs))
        self.parents = parents
        self.known: Solution | None = None
        self.children: dict[int, list[int]] = {}
        for lane, parent in enumerate(parents.tolist()):
            self.children.setdefault(parent, []).append(lane)
        # Lanes with the longest lines of descendants go first, so that chunks stay full to the end.
        self.order = np.argsort(-_heights(parents), kind="stable")
        self.rank = np.argsort(self.order)
        self.waiting = np.zeros((2, len(inputs)), bool)  # by rank: for a BFGS round, and for a fresh one
        self.waiting[1, self.rank[parents < 0]] = True
        self.unfinished, self.changed = len(inputs), threading.Condition()

    def start(self, lanes: Any, x: Lanes, warm: bool) -> None:
        state = self.state
        state.x[lanes] = state.trial[lanes] = np.minimum(np.maximum(x, state.lower[lanes]), state.upper[lanes])
        self.opening[lanes], state.damping[lanes] = WARM if warm else COLD

    def _next(self, width: int) -> tuple[Indices, bool] | None:
        """The lanes of the next round, and whether it is a fresh one: the fuller kind, or else the more urgent."""
        with self.changed:
            self.changed.wait_for(lambda: self.unfinished <= 0 or self.waiting.any())
            if self.unfinished <= 0:
                return None
            ready = [np.flatnonzero(queue)[:width] for queue in self.waiting]
            fresh = (len(ready[1]), -ready[1].sum()) >= (len(ready[0]), -ready[0].sum())
            self.waiting[int(fresh), ready[int(fresh)]] = False
            return self.order[ready[int(fresh)]], bool(fresh)

    @float64
    def work(self) -> None:
        width, effort = self.effort.width * self.kernel.devices, self.effort
        try:
            while (found := self._next(width)) is not None:
                lanes, fresh = found
                rows = lanes if len(lanes) == width else np.resize(lanes, width)
                settings = np.array([fresh, FRESH_ROUND if fresh else BFGS_ROUND, effort.tolerance, effort.iterations])
                before = self.state.value[lanes]
                self.packed[lanes] = self.kernel(self.packed[rows], self.inputs[rows], settings)[: len(lanes)]
                cold = np.isfinite(before) & (self.opening[lanes] >= COLD[0])
                far = lanes[cold & (before > self.state.value[lanes] + FAR)]
                self.opening[far] = np.maximum(self.opening[far], self.state.iterations[far] + FRESH_ROUND)
                self._requeue(lanes, fresh)
        finally:  # after an error or an interrupt, the other threads must stop too
            with self.changed:
                self.unfinished = 0
                self.changed.notify_all()

    def _arrive(self, lanes: Indices, known: Solution) -> None:
        """End the lanes that could only find again what is known."""
        above = self.state.value[lanes] - known.value[lanes]
        lanes = lanes[(above >= 0) & (above < ARRIVED)]
        apart = self.state.x[lanes] - known.x[lanes]
        lanes = lanes[np.einsum("li,lij,lj->l", apart, known.information[lanes], apart) < 2 * ARRIVED]
        for name in ("x", "value", "gradient", "status"):
            getattr(self.state, name)[lanes] = getattr(known, name)[lanes]
        self.information[lanes] = known.information[lanes]

    def _requeue(self, lanes: Indices, fresh: bool) -> None:
        state = self.state
        if fresh:
            self.information[lanes] = state.curvature[lanes]
        if self.known is not None:
            self._arrive(lanes[(state.status[lanes] == RUNNING) & (self.known.status[lanes] == CONVERGED)], self.known)
        running = state.status[lanes] == RUNNING
        going, ended = lanes[running], lanes[~running]
        since, period = state.iterations[going] - self.opening[going], FRESH_ROUND + REFRESH
        refresh = (since < 0) | (since % period >= REFRESH)

        ready = np.array([child for lane in ended.tolist() for child in self.children.get(lane, ())], int)
        if len(ready):
            heirs = ready[state.status[self.parents[ready]] == CONVERGED]
            self.start(heirs, state.x[self.parents[heirs]], True)
        with self.changed:
            self.waiting[refresh.astype(int), self.rank[going]] = True
            self.waiting[1, self.rank[ready]] = True
            self.unfinished -= len(ended)
            self.tick(len(ended))
            self.changed.notify_all()


def _heights(parents: Indices) -> Indices:
    """The generations that descend from each lane."""
    heights, lanes = np.zeros(len(parents), int), np.arange(len(parents))
    while len(lanes := np.unique(parents[lanes][parents[lanes] >= 0])):
        heights[lanes] += 1
    return heights


def minimise(
    problem: Problem,
    x: Lanes,
    lower: Any,
    upper: Any,
    inputs: Float[np.ndarray, "*lane number"],
    effort: Effort,
    *,
    warm: bool = False,
    parents: Indices | None = None,
    known: Solution | None = None,
    tick: Callable[[int], None] = lambda finished: None,
) -> Solution:
    """Minimise each lane from its row of `x`, within its bounds. Equal bounds fix a parameter.

    `warm` says that the starts are near their optima. A lane whose entry in `parents` is not -1 waits for
    that lane, and starts from its optimum instead if it converged. A lane that comes close to its optimum in
    `known` ends there.
    """
    lanes, size = x.shape
    inputs = np.broadcast_to(inputs, (lanes, inputs.shape[-1]))
    basis = effort.basis(inputs, x, lower, upper)
    if effort.stand_in is not None:
        problem, inputs = effort.stand_in(problem, inputs)
    if basis is not None:
        problem, x, inputs = Rebased(problem), coordinates(basis, np.clip(x, lower, upper)), join_inputs(inputs, basis)
    run = _Run(problem, size, inputs, np.full(lanes, -1) if parents is None else parents, effort, tick)
    state = run.state
    state.lower[:], state.upper[:] = lower, upper
    state.lower[:], state.upper[:] = (variances.squared(problem, own) for own in (state.lower, state.upper))
    if known is not None:
        at = variances.squared(problem, coordinates(basis, known.x))
        stretch = variances.stretch(problem, at)
        information = known.information / (stretch[:, None] * stretch[:, :, None])
        run.known = known._replace(x=at, gradient=known.gradient / stretch, information=information)
    run.start(slice(None), variances.squared(problem, np.clip(x, lower, upper)), warm)

    others = min(run.kernel.workers(), -(-lanes // effort.width)) - 1
    with ThreadPoolExecutor(max(others, 1)) as pool:
        helping = [pool.submit(run.work) for _ in range(others)]
        run.work()
        for helper in helping:
            helper.result()
    stretch = variances.stretch(problem, state.x)
    run.information *= stretch[:, None] * stretch[:, :, None]
    found = parameters(basis, variances.rooted(problem, state.x)).copy(), state.value.copy(), state.gradient * stretch
    return Solution(*found, state.status.astype(int), state.iterations.astype(int), run.information)


def evaluate_at(
    problem: Problem, x: Lanes, inputs: np.ndarray, width: int, memory: Any = 0.0, fresh: bool = False
) -> Point:
    """Each lane's evaluation by the compiled round, on the solver's scale. NaN where it is not finite."""
    packing = Packing.of(blank := _blank(x.shape[1], problem.memory_size))
    state = packing.unpack(packed := np.tile(Packing.pack(blank), (len(x), 1)))
    state.x[:] = state.trial[:] = state.lower[:] = state.upper[:] = x
    state.memory[:] = memory
    lanes, settings = (packed, np.tile(inputs, (len(x), 1))), np.array([fresh, 1.0, 0, 1])
    state = packing.unpack(kernel_for(problem, x.shape[1]).map(width, *lanes, shared=(settings,)))
    valid = np.where(state.status == NOT_FINITE, np.nan, 1)
    return Point(
        state.value * valid, state.gradient * valid[:, None], state.curvature, state.status == DEGENERATE, state.memory
    )
