"""NumPyro's No-U-Turn sampler, started from the maximum-likelihood fit and its Hessian."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxleslie._bayes.space import WIDTH, Draws, Space
from jaxleslie._errors import InputError
from jaxleslie._estimation.fit_record import Optimum
from jaxleslie._parameters.tree import float64
from jaxleslie._progress import Report
from jaxleslie._solve.devices import Kernel, cores
from jaxleslie._uncertainty.delta_method import latent_of

CHAINS, STRIDE = 4, 50


def nuts(space: Space, fit: Optimum, draws: int, warmup: int, seed: int, report: Report) -> Draws:
    """Whole-number parameters have no gradient, so before each NUTS step they are drawn by enumeration (Gibbs)."""
    try:
        from numpyro.infer.hmc import hmc
    except ImportError:
        raise InputError('NUTS needs NumPyro: install the "bayes" extra, or use method "smc".') from None

    task, whole, smooth = space.task, space.task.whole & space.task.free, space.smooth
    if not len(smooth):
        raise InputError('NUTS needs a continuous parameter. Use method "smc".')

    def natural(z: Array, years: Any) -> tuple[Array, Array]:
        x, latent = space.natural(jnp.zeros(space.size).at[smooth].set(z))
        return jnp.where(whole, years, x), latent

    def potential_given(years: Any) -> Any:
        return lambda z: z @ z / 2 - space.solve(*natural(z, years))[1]

    def gibbs(key: Array, z: Array, years: Any) -> Array:
        for i, (slots, choices) in enumerate(task.layout.whole_blocks()):

            def log_density(choice: Any, slots: list[int] = slots, years: Any = years) -> Array:
                x, latent = natural(z, years.at[np.array(slots)].set(choice))
                masses = [(jnp.asarray(space.allowed(s, x)), (x[s] - space.masses[s][0][0]).astype(int)) for s in slots]
                return space.solve(x, latent)[1] + sum(jnp.log(mass[at] / mass.sum()) for mass, at in masses)

            logits = jnp.nan_to_num(jax.vmap(log_density)(choices), nan=-jnp.inf, neginf=-jnp.inf)
            years = years.at[np.array(slots)].set(
                jnp.asarray(choices)[jax.random.categorical(jax.random.fold_in(key, i), logits)]
            )
        return years

    # The fit's covariance, carried into the standard space and joined with the prior's, is the first metric.
    best = np.array(
        [fit.parameters.get(name, start) for name, start in zip(task.layout.names, task.start, strict=True)]
    )
    centre = np.clip(space.standard(best, latent_of(fit))[smooth], -2.5, 2.5)
    slopes = np.asarray(jax.jacfwd(lambda z: natural(z, best)[0])(centre))[space.slots]
    precision = slopes.T @ np.nan_to_num(fit.hessian) @ slopes
    values, vectors = np.linalg.eigh(precision + np.eye(len(centre)))
    root = vectors / np.sqrt(np.maximum(values, 1))
    initialise, advance = hmc(potential_fn_gen=potential_given, algo="NUTS")

    def begin(key: Array) -> Any:
        z = centre + root @ jax.random.normal(key, centre.shape)
        z = jnp.where(jnp.isfinite(potential_given(best)(z)), z, centre)
        options = {"inverse_mass_matrix": root @ root.T, "dense_mass": True, "target_accept_prob": 0.9}
        return initialise(z, warmup, model_args=(best,), rng_key=jax.random.fold_in(key, 1), **options), jnp.asarray(
            best
        )

    def step(carry: Any, key: Array) -> tuple[Any, Any]:
        state, years = carry
        if whole.any():
            years = gibbs(key, state.z, years)
            energy, gradient = jax.value_and_grad(potential_given(years))(state.z)
            state = state._replace(potential_energy=energy, z_grad=gradient)
        state = advance(state, model_args=(years,))
        return (state, years), (state.z, years, state.diverging)

    keys, each = jax.random.split(jax.random.PRNGKey(seed), CHAINS), max(-(-draws // CHAINS), 4)
    begin = jax.jit(begin)
    starts, strides, done = [begin(key) for key in keys], -(-(warmup + each) // STRIDE), []
    run = (
        jax.jit(lambda carry, key: lax.scan(step, carry, jax.random.split(key, STRIDE)))
        .lower(starts[0], keys[0])
        .compile()
    )

    @float64
    def chain(index: int) -> Any:
        carry, parts = starts[index], []
        for stride in range(strides):
            carry, part = run(carry, jax.random.fold_in(keys[index], 2 + stride))
            parts.append(jax.tree.map(np.asarray, part))
            done.append(index)
            report(len(done) / (CHAINS * strides))
        return [np.concatenate(field)[warmup : warmup + each] for field in zip(*parts, strict=True)]

    with ThreadPoolExecutor(cores()) as pool:
        z, years, diverged = (np.concatenate(field) for field in zip(*pool.map(chain, range(CHAINS)), strict=True))

    def describe(z: Array, years: Any) -> tuple[Array, Array]:
        x, latent = natural(z, years)
        return space.solve(x, latent)[0], latent

    x, latent = Kernel(jax.vmap(describe), batched=2).map(WIDTH, z, years)
    problem = (
        f'{diverged.sum()} of {len(z)} transitions diverged. Use a longer warm-up, firmer priors, or method "smc".'
    )
    figures: dict[str, float] = {"divergences": int(diverged.sum())}
    return Draws(
        x.reshape(CHAINS, each, -1),
        latent.reshape(CHAINS, each, latent.shape[-1]),
        figures,
        [problem] * bool(diverged.mean() > 0.01),
    )
