"""Immature and mature females: the chance of maturing, and one life table that stands for both stages."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxleslie._demography.roots import Scalar, increasing_root
from jaxleslie._demography.schedule import Schedule
from jaxleslie._parameters.tree import evolve


def chance_of_maturing(maturity: Float[Array, " age"]) -> Float[Array, " age"]:
    """The chance that an immature survivor of each age is mature at the next. None matures within a plus group."""
    immature = 1 - maturity[:-1]
    chance = jnp.where(immature > 0, jnp.diff(maturity) / jnp.where(immature > 0, immature, 1), 1)
    return jnp.pad(chance, (0, 1))


def pooled(table: Schedule, survival: Float[Array, "stage age"], fecundity: Float[Array, " age"]) -> Schedule:
    """`table` with these rates. Where its females have two stages, they are pooled as in a stable population.

    Stages that survive differently shift the share mature at each age. With that share as its `maturity`, and
    survival weighted by it, the result has the growth rate and age structure of the two-stage population.
    """
    if table.maturity is None:
        return evolve(table, survival=survival, fecundity=fecundity, curves=None)
    immature, mature = survival[0], survival[1]

    def older(share: Scalar, age: tuple[Scalar, ...]) -> tuple[Scalar, Scalar]:
        young, old, chance, usual = age
        alive = (1 - share) * young + share * old
        following = ((1 - share) * young * chance + share * old) / jnp.where(alive > 0, alive, 1)
        return jnp.where(alive > 0, following, usual), share

    by_age = immature, mature, chance_of_maturing(table.maturity), jnp.roll(table.maturity, -1)
    shares = lax.scan(older, table.maturity[0], by_age)[1]

    def with_shares(shares: Array) -> Schedule:
        females = immature + shares * (mature - immature)
        both = jnp.concatenate([females[None], survival[2:]])
        return evolve(table, survival=both, fecundity=fecundity, maturity=shares, curves=None)

    if not table.plus_group:
        return with_shares(shares)

    # Each stage piles up in the plus group as 1 / (1 - survival / growth), so the share there needs the growth
    # rate. That is set by the breeders alone: a table whose plus group survives as the mature do.
    breeders = with_shares(shares)
    breeders = evolve(breeders, survival=breeders.survival.at[0, -1].set(mature[-1]))
    growth = jnp.exp(increasing_root(lambda log_growth: 1 - breeders.renewal(jnp.exp(log_growth)), -16, 16))
    young, old = (jnp.maximum(1 - own[-1] / growth, jnp.finfo(float).eps) for own in (immature, mature))
    return with_shares(shares.at[-1].set(shares[-1] * young / (shares[-1] * young + (1 - shares[-1]) * old)))
