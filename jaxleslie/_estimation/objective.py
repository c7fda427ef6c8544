"""A model's negative log likelihood as a function of a vector: the form that the solver takes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxleslie._compile import quick_jit
from jaxleslie._linalg import eliminate, invert_positive
from jaxleslie._model import likelihood
from jaxleslie._model.likelihood import Loss
from jaxleslie._parameters.layout import Wiring
from jaxleslie._solve.packing import Packing
from jaxleslie._solve.step import Matrix, Point, Scalar, Vector

Latent = Float[Array, " latent"]


def gauss_newton(loss: Callable[[Vector], Loss], x: Vector) -> tuple[Loss, Vector, Matrix]:
    """The loss, its gradient, and the scores' J'J, from one forward pass."""

    def outputs(x: Vector) -> tuple[tuple[Array, Array], Loss]:
        found = loss(x)
        return (found.nll, found.scores), found

    def along(direction: Vector) -> Any:
        return jax.jvp(outputs, (x,), (direction,), has_aux=True)[1:]

    (gradient, jacobian), found = jax.vmap(along, out_axes=(0, None))(jnp.eye(len(x)))
    return found, gradient, jacobian @ jacobian.T


def evaluate_loss(loss: Callable[[Vector], Loss], x: Vector, memory: Array, fresh: Any) -> Point:
    def with_curvature() -> Point:
        found, gradient, curvature = gauss_newton(loss, x)
        return Point(found.nll, gradient, curvature, found.degenerate, memory)

    def without() -> Point:
        (value, degenerate), gradient = jax.value_and_grad(lambda x: loss(x)[::2], has_aux=True)(x)
        return Point(value, gradient, jnp.zeros(x.shape * 2), degenerate, memory)

    return lax.cond(fresh, with_curvature, without)


def second_order(function: Callable[[Vector], Scalar], x: Vector) -> tuple[Scalar, Vector, Matrix]:
    """The value, gradient and exact Hessian."""

    def along(direction: Vector) -> Any:
        found, (_, column) = jax.jvp(jax.value_and_grad(function), (x,), (direction,))
        return found, column

    (value, gradient), hessian = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(x)))
    return value, gradient, (hessian + hessian.T) / 2


@dataclass(frozen=True, repr=False)
class Objective:
    """`inputs` is a packed (model, counts), into which the parameters `x` and latent variables `z` are wired.

    It holds no numbers and no parameter names, so every model of one shape shares its compiled code.
    """

    packing: Packing
    wiring: Wiring
    latent: Wiring
    function: Callable[[Any, Any], Loss] = likelihood.loss

    def __repr__(self) -> str:
        function = f"{self.function.__module__}.{self.function.__qualname__}"
        return repr((type(self).__name__, self.packing, self.wiring, self.latent, function))

    @property
    def memory_size(self) -> int:
        return self.latent.size

    def parts(self, x: Any, inputs: Any, z: Any = None) -> Any:
        tree = self.wiring.insert(self.packing.unpack(inputs), x)
        return tree if z is None else self.latent.insert(tree, z)

    def joint(self, x: Vector, inputs: Any, z: Latent | None = None) -> Loss:
        return self.function(*self.parts(x, inputs, z))

    def nll(self, x: Vector, inputs: Any) -> Scalar:
        """The function minimised. Its first and second derivatives are exact."""
        return self.joint(x, inputs).nll

    def evaluate(self, x: Vector, inputs: Any, memory: Array, fresh: Any) -> Point:
        return evaluate_loss(lambda x: self.joint(x, inputs), x, memory, fresh)

    def latent_at(self, x: Vector, inputs: Any) -> Latent:
        """The most probable latent variables, as a differentiable function."""
        return jnp.zeros(0)

    def mode(self, x: Vector, inputs: Any) -> tuple[Latent, Matrix, Float[Array, "latent parameter"]]:
        """The most probable latent variables, their covariance given `x`, and their slope in `x`."""
        return jnp.zeros(0), jnp.zeros((0, 0)), jnp.zeros((0, len(x)))


@dataclass(frozen=True, repr=False)
class Marginal(Objective):
    """The latent variables integrated out by Laplace's approximation:

    nll(x) = joint(x, z*) + log det(H / 2 pi) / 2, where z* minimises the joint and H is its Hessian in z.
    """

    def _inner(self, x: Vector, inputs: Any, start: Latent) -> tuple[Latent, Matrix]:
        """Find z* and the inverse of H by damped Newton steps. z* is NaN if they fail. No derivative passes through."""
        x, inputs, start = lax.stop_gradient((x, inputs, start))
        eye, eps = jnp.eye(len(start)), jnp.finfo(start.dtype).eps

        def step(carry: Any) -> Any:
            i, trial, best, damping, _ = carry
            found = trial, *second_order(lambda z: self.joint(x, inputs, z).nll, trial)
            better = found[1] <= best[1] + 100 * eps * jnp.abs(found[1])
            z, _, gradient, hessian = best = jax.tree.map(partial(jnp.where, better), found, best)
            damping = jnp.where(better, jnp.where(damping > 0.1, damping / 10, 0), 10 * damping + 1)
            move = eliminate(hessian + damping * eye, gradient)[0]
            # Where H is not positive definite, add enough to make it diagonally dominant, and walk downhill.
            convex = jnp.isfinite(move.sum())
            move = jnp.where(convex, move, gradient / (jnp.abs(hessian).sum(axis=1) + damping))
            damping = jnp.where(convex, damping, 100 * damping + 1)
            return i + 1, z - move, best, damping, jnp.where(damping == 0, gradient @ move, jnp.inf)

        def going(carry: Any) -> Array:
            return (carry[0] < 60) & ~(carry[4] < eps**0.75)

        unknown = start, jnp.array(jnp.inf), jnp.zeros_like(start), eye
        _, z, best, _, left = lax.while_loop(going, step, (0, start, unknown, jnp.zeros(()), jnp.array(jnp.inf)))
        return jnp.where(left < eps**0.5, z, jnp.nan), invert_positive(best[3])[0]

    def _follow(self, x: Vector, inputs: Any, z: Latent, inverse: Matrix, order: int) -> Latent:
        """z* as a function of `x` and `inputs`. Each Newton step from the solution makes one more derivative exact."""
        for _ in range(order):
            z = z - inverse @ jax.grad(lambda z: self.joint(x, inputs, z).nll)(z)
        return z

    def _laplace(self, x: Vector, inputs: Any, z: Latent) -> Scalar:
        value, _, hessian = second_order(lambda z: self.joint(x, inputs, z).nll, z)
        return value + (invert_positive(hessian)[1] - len(z) * math.log(2 * math.pi)) / 2

    def latent_at(self, x: Vector, inputs: Any) -> Latent:
        return self._follow(x, inputs, *self._inner(x, inputs, jnp.zeros(self.latent.size)), order=2)

    def nll(self, x: Vector, inputs: Any) -> Scalar:
        return self._laplace(x, inputs, self.latent_at(x, inputs))

    def evaluate(self, x: Vector, inputs: Any, memory: Array, fresh: Any) -> Point:
        z, inverse = self._inner(x, inputs, memory)
        value, gradient = jax.value_and_grad(
            lambda x: self._laplace(x, inputs, self._follow(x, inputs, z, inverse, 1))
        )(x)
        n = len(x)

        def information() -> Matrix:
            """The joint Gauss-Newton matrix with z eliminated; for variances, the "average information"."""
            both = gauss_newton(lambda xz: self.joint(xz[:n], inputs, xz[n:]), jnp.append(x, z))[2]
            return both[:n, :n] - both[:n, n:] @ eliminate(both[n:, n:], both[n:, :n])[0]

        curvature = lax.cond(fresh, information, lambda: jnp.zeros((n, n)))
        return Point(value, gradient, curvature, self.joint(x, inputs, z).degenerate, z)

    def mode(self, x: Vector, inputs: Any) -> tuple[Latent, Matrix, Float[Array, "latent parameter"]]:
        z, inverse = self._inner(x, inputs, jnp.zeros(self.latent.size))
        return z, inverse, jax.jacfwd(self._follow)(x, inputs, z, inverse, 1)


def objective_for(tree: Any, wiring: Wiring, latent: Wiring) -> Objective:
    return (Marginal if latent.size else Objective)(Packing.of(tree), wiring, latent)


@quick_jit(0)
def examine(objective: Objective, x: Vector, inputs: Any) -> Any:
    """The value, gradient and exact Hessian, and the latent variables' `mode`."""
    return second_order(lambda x: objective.nll(x, inputs), x), objective.mode(x, inputs)
