"""Compiling by XLA. Each option for its CPU compiler is used only where JAX knows it, and none changes a result."""

from collections.abc import Callable
from functools import cache, lru_cache, wraps
from typing import Any

import jax
import numpy as np

# XLA hands small sums to a library that is slow at them, and LLVM's dearer passes gain nothing here.
ALWAYS: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": "", "xla_backend_optimization_level": 1}
# The older code generator compiles in half the time and runs a tenth slower.
QUICK: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
SHAPES = 24


def _accepted(options: dict[str, Any]) -> dict[str, Any]:
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


@cache
def compiler_options(quick: bool) -> dict[str, Any]:
    """`quick` is for code that takes longer to compile than to run."""
    if jax.default_backend() != "cpu":
        return {}
    return (quick and _accepted(ALWAYS | QUICK)) or _accepted(ALWAYS)


def bounded_jit(*static: int, quick: bool = False) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` with these static arguments, keeping only the code for the `SHAPES` last used.

    JAX itself keeps thousands, and a loop over that many sites would run out of memory maps.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @lru_cache(maxsize=SHAPES)
        def jitted(*_: Any) -> Any:
            # JAX's caches are keyed on the function, so each shape gets a new one, and goes with it.
            own = wraps(function)(lambda *arguments: function(*arguments))
            return jax.jit(own, static_argnums=static, compiler_options=compiler_options(True) if quick else None)

        @wraps(function)
        def call(*arguments: Any) -> Any:
            leaves, structure = jax.tree.flatten([own for i, own in enumerate(arguments) if i not in static])
            return jitted(structure, *map(np.shape, leaves), *(arguments[i] for i in static))(*arguments)

        return call

    return decorate


def quick_jit(*static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`bounded_jit`, compiled quickly. The function cannot be called while tracing another."""
    return bounded_jit(*static, quick=True)
