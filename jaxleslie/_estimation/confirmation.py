"""A second opinion on native code: XLA's own value of the likelihood, at the first optimum of each shape of model."""

from typing import Any
from weakref import WeakSet

from jaxleslie._estimation.objective import Objective
from jaxleslie._estimation.preparation import Task, Vector
from jaxleslie._solve.devices import native_wanted
from jaxleslie._solve.packed import packed_call

_confirmed: WeakSet[Objective] = WeakSet()


@packed_call(1, native=False)
def _by_xla(objective: Objective, x: Any, inputs: Any) -> Any:
    return objective.nll(x, inputs)


def confirm(task: Task, x: Vector, value: float) -> None:
    """Raise unless XLA finds the same nll at `x`."""
    if task.objective in _confirmed or not native_wanted():
        return
    if abs(value - (second := float(_by_xla(task.objective, x, task.inputs)))) > 1e-6 * (abs(value) + 1):
        raise RuntimeError(
            f"Two compilers give this fit different likelihoods ({value:.10g} and {second:.10g}), so neither can be "
            "trusted. Set JAXLESLIE_COMPILER=xla, and report the model."
        )
    _confirmed.add(task.objective)
