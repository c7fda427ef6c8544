"""Roots that are differentiated implicitly, to any order."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Scalar = Float[Array, ""]


def increasing_root(function: Callable[[Scalar], Scalar], low: float, high: float) -> Scalar:
    """Where an increasing function crosses zero in [low, high]; the nearer end if it does not."""

    def bisect(function: Callable[[Scalar], Scalar], _: Scalar) -> Scalar:
        def halve(_: int, ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            middle = (ends[0] + ends[1]) / 2
            below = ~(function(middle) >= 0)  # overflow counts as below
            return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

        return lax.fori_loop(0, 60, halve, (jnp.array(low, float), jnp.array(high, float)))[1]

    def divide(linear: Callable[[Scalar], Scalar], y: Scalar) -> Scalar:
        slope = linear(jnp.ones_like(y))
        return y / jnp.where(slope == 0, 1, slope)

    return lax.custom_root(function, jnp.zeros(()), bisect, divide)
