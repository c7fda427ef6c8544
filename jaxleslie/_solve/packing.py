"""A pytree as one flat row of numbers, so that a batch of them is one array."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxleslie._parameters.tree import is_traced


@dataclass(frozen=True)
class Packing:
    """The structure of a pytree of arrays. It is hashable, and keys compiled code."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    # Leaves that are not floats get their type back when unpacked.
    dtypes: tuple[str | None, ...]

    @classmethod
    def of(cls, tree: Any) -> "Packing":
        leaves, structure = jax.tree.flatten(tree)
        kinds = (getattr(leaf, "dtype", None) for leaf in leaves)
        dtypes = tuple(None if own is None or own.kind == "f" else own.name for own in kinds)
        return cls(structure, tuple(getattr(leaf, "shape", ()) for leaf in leaves), dtypes)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def __reduce__(self) -> Any:
        """Equinox's tree structures do not survive pickling, so a blank tree travels instead."""
        return Packing.of, (self.unpack(np.zeros(self.size)),)

    @staticmethod
    def pack(tree: Any) -> Float[Any, " number"]:
        leaves = jax.tree.leaves(tree)
        if any(map(is_traced, leaves)):
            return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, leaves)], dtype=float)
        return np.concatenate([np.zeros(0), *leaves], axis=None, dtype=float)

    def unpack(self, row: Any) -> Any:
        """The pytree that a row holds. Given several rows, each leaf has their leading axes."""
        leaves, lanes = [], row.shape[:-1]
        for span, shape, dtype in self._spans:
            leaf = row[..., span].reshape(lanes + shape)
            leaves.append(leaf if dtype is None else leaf.astype(dtype))
        return jax.tree.unflatten(self.structure, leaves)

    @cached_property
    def _spans(self) -> list[tuple[slice, tuple[int, ...], str | None]]:
        spans = (slice(*ends) for ends in pairwise(accumulate(map(math.prod, self.shapes), initial=0)))
        return list(zip(spans, self.shapes, self.dtypes, strict=True))

    @cached_property
    def positions(self) -> Any:
        """The pytree with each number replaced by its place in the row."""
        plain = Packing(self.structure, self.shapes, (None,) * len(self.shapes))
        return plain.unpack(np.arange(self.size))
