"""The dominant root and vectors of any non-negative matrix, differentiated implicitly."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float

from jaxleslie._demography.roots import Scalar
from jaxleslie._linalg import invert, solve_linear

Matrix = Float[Array, "stage stage"]
Vector = Float[Array, " stage"]


@sequential_vmap
def _eigenpair(matrix: Matrix) -> Vector:
    root = jnp.maximum(jnp.linalg.eigvals(matrix).real.max(), 0)
    vector = jnp.abs(jnp.linalg.svd(matrix - root * jnp.eye(len(matrix)))[2][-1])
    vector = jnp.where(vector < 10 * jnp.finfo(float).eps, 0, vector)
    return jnp.append(root, vector / vector.sum())


def dominant(matrix: Matrix) -> tuple[Scalar, Vector]:
    """The largest real eigenvalue, and its right eigenvector scaled to sum to 1.

    `eigvals` gives only the value. Derivatives come from the equations `A w = r w, sum(w) = 1`,
    which are regular whenever the root is simple, however the other eigenvalues behave.
    """

    def equations(unknown: Vector) -> Vector:
        vector = unknown[1:]
        return jnp.append(matrix @ vector - unknown[0] * vector, vector.sum() - 1)

    found = _eigenpair(lax.stop_gradient(matrix))
    solution = lax.custom_root(equations, found, lambda _, given: given, solve_linear)
    return solution[0], solution[1:]


def growth_rate(matrix: Any) -> Scalar:
    """The long-run growth rate of a non-negative matrix. Pure: `jit`, `vmap` and any derivative work."""
    return dominant(jnp.asarray(matrix, float))[0]


def summarise(matrix: Matrix, fertility: Matrix) -> dict[str, Array]:
    """The differentiable measures of a matrix, of which `fertility` is the part that is reproduction."""
    growth, stable = dominant(matrix)
    value = dominant(matrix.T)[1]
    sensitivity = jnp.outer(value, stable) / (value @ stable)

    # Stages that are never left would make I - survival singular; `Analysis` reports what they reach.
    survival = matrix - fertility
    endless = jnp.diag(jnp.diag(survival) >= 1)
    visits = invert(jnp.eye(len(matrix)) - jnp.where(endless, 0, survival))
    lifetime = dominant(fertility @ visits)[0]

    # log(R0) / log(growth) is 0/0 in a stationary population: expand it about that point.
    log_growth = jnp.log(growth)
    steady = jnp.abs(log_growth) < jnp.finfo(float).eps ** (1 / 3)
    half_way = jnp.exp(log_growth / 2)
    discounted = invert(half_way * jnp.eye(len(matrix)) - jnp.where(endless, 0, survival))
    offspring = fertility @ discounted
    (root, right), left = dominant(offspring), dominant(offspring.T)[1]
    mean_age = half_way * (left @ offspring @ discounted @ right) / (root * (left @ right))
    return {
        "growth_rate": growth,
        "stable_distribution": stable,
        "reproductive_value": value / value[jnp.argmax(value > 0)],
        "sensitivity": sensitivity,
        "elasticity": sensitivity * matrix / growth,
        "net_reproductive_rate": lifetime,
        "generation_time": jnp.where(steady, mean_age, jnp.log(lifetime) / jnp.where(steady, 1, log_growth)),
        "life_expectancy": visits.sum(axis=0),
        "damping_ratio": growth / _second_modulus(matrix),
    }


@sequential_vmap
def _second_eigentriple(matrix: Matrix) -> tuple[Array, Array, Array]:
    roots = jnp.linalg.eigvals(matrix)
    root = roots[jnp.argsort(jnp.abs(roots))[-2]]
    u, _, vh = jnp.linalg.svd(matrix.astype(roots.dtype) - root * jnp.eye(len(matrix), dtype=roots.dtype))
    return root, u[:, -1].conj(), vh[-1].conj()


def _second_modulus(matrix: Matrix) -> Scalar:
    """The second largest eigenvalue modulus, with its first derivative attached by one Rayleigh step."""
    if len(matrix) == 1:
        return jnp.zeros(())
    fixed = lax.stop_gradient(matrix)
    root, left, right = _second_eigentriple(fixed)
    overlap = left @ right
    change = left @ (matrix - fixed).astype(root.dtype) @ right / jnp.where(overlap == 0, 1, overlap)
    return jnp.abs(root + change)
