"""Options for XLA's CPU compiler. Each is used only where the installed JAX knows it; none changes a result."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax

# XLA hands small sums to a library that is slow at them, and LLVM's dearer passes gain nothing here.
ALWAYS: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": "", "xla_backend_optimization_level": 1}
# The older code generator compiles in half the time and runs a tenth slower.
QUICK: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}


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


def quick_jit(*static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` with these static arguments, compiled quickly. The function cannot be called while tracing another."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @cache
        def jitted() -> Any:
            return jax.jit(function, static_argnums=static, compiler_options=compiler_options(True))

        return wraps(function)(lambda *arguments: jitted()(*arguments))

    return decorate
