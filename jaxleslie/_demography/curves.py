"""Rates as smooth functions of age."""

import abc
import dataclasses
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxleslie._parameters.parameter import Value, bounded, is_parameter, unwrap
from jaxleslie._parameters.tree import Plain, evolve

Ages = Float[Array, " age"]


class Curve(Plain):
    """A rate by age. To write your own, subclass this, add fields and define `rate`.

    In the built-in curves a field takes a number (known) or a `Parameter`; one left out is estimated.
    """

    # field: (default start, lower bound, upper bound)
    ranges: ClassVar[dict[str, tuple[float, float, float]]] = {}

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            if field.name in self.ranges:
                given = getattr(self, field.name)
                value = bounded(given, field.name, *self.ranges[field.name])
                if is_parameter(value):  # left unnamed, so that two curves do not share by accident
                    value = evolve(value, name="" if given is None else given.name)
                setattr(self, field.name, value)

    @abc.abstractmethod
    def rate(self, ages: Ages) -> Ages:
        """The rate at each age. Here `Parameter` fields are plain arrays."""

    __hash__ = object.__hash__  # `jax.jit` hashes what it is given, and arrays have no hash

    def __call__(self, ages: Any) -> Ages:
        return unwrap(self).rate(jnp.asarray(ages, float))


class Logistic(Curve):
    """Maturity or availability: `b_max / (1 + exp(-kappa (x - gamma)))`."""

    kappa: Value = None
    gamma: Value = None
    b_max: Value = 1.0
    ranges: ClassVar = {"kappa": (1, 0, math.inf), "gamma": (4, -math.inf, math.inf), "b_max": (1, 0, math.inf)}

    def rate(self, ages: Ages) -> Ages:
        return self.b_max * jax.nn.sigmoid(self.kappa * (ages - self.gamma))


class Weibull(Curve):
    """Annual survival `1 - (m0 + alpha x^beta)`."""

    m0: Value = None
    alpha: Value = None
    beta: Value = None
    ranges: ClassVar = {"m0": (0.05, -math.inf, 1), "alpha": (0.01, 0, math.inf), "beta": (0.8, 0, math.inf)}

    def rate(self, ages: Ages) -> Ages:
        power = jnp.where(ages > 0, jnp.where(ages > 0, ages, 1) ** self.beta, 0)
        return 1 - self.m0 - self.alpha * power


def _yearly_hazard(level: Value, slope: Value, ages: Ages) -> Ages:
    """The integral of `level * exp(slope * x)` from each age to the next, finite at slope 0."""
    small = jnp.abs(slope) < 1e-5
    safe = jnp.where(small, 1, slope)
    return level * jnp.exp(slope * ages) * jnp.where(small, 1 + slope / 2 + slope**2 / 6, jnp.expm1(safe) / safe)


class Gompertz(Curve):
    """Survival from x to x+1 under the hazard `c + a exp(b x)`. Estimating `c` gives Gompertz-Makeham."""

    a: Value = None
    b: Value = None
    c: Value = 0.0
    ranges: ClassVar = {"a": (0.01, 0, math.inf), "b": (0.1, 0, math.inf), "c": (0.05, 0, math.inf)}

    def rate(self, ages: Ages) -> Ages:
        return jnp.exp(-self.c - _yearly_hazard(self.a, self.b, ages))


class Siler(Curve):
    """Survival from x to x+1 under the hazard `a1 exp(-b1 x) + a2 + a3 exp(b3 x)`."""

    a1: Value = None
    b1: Value = None
    a2: Value = None
    a3: Value = None
    b3: Value = None
    ranges: ClassVar = {
        "a1": (0.5, 0, math.inf),
        "b1": (1, 0, math.inf),
        "a2": (0.05, 0, math.inf),
        "a3": (0.002, 0, math.inf),
        "b3": (0.15, 0, math.inf),
    }

    def rate(self, ages: Ages) -> Ages:
        young, old = _yearly_hazard(self.a1, -self.b1, ages), _yearly_hazard(self.a3, self.b3, ages)
        return jnp.exp(-young - self.a2 - old)
