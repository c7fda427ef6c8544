"""Traced programs on disk.

JAX's compilation cache spares compiling, but only after tracing; this spares the tracing.
Only the commands import this module, and for them it also has damaged entries of JAX's cache replaced.
"""

import contextlib
import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import equinox
import jax
import numpy as np

from jaxleslie._files import write_atomically
from jaxleslie._storage.cache_repair import replace_damaged_entries

replace_damaged_entries()


@cache
def _code() -> bytes:
    """A fingerprint of all code that tracing runs, so that no edit or upgrade meets a stale program."""
    sha = hashlib.sha256(repr([module.__version__ for module in (jax, equinox, np)]).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        sha.update(path.read_bytes())
    return sha.digest()


def recall(folder: Path, key: str, jitted: Any, arguments: tuple[Any, ...]) -> Callable[..., Any]:
    """`jitted` for these arguments: read from `folder` if it was stored under `key`, or else traced and stored."""
    setting = key, [(own.shape, own.dtype) for own in arguments], jax.default_backend(), jax.local_device_count()
    path = folder / f"program-{hashlib.sha256(_code() + repr(setting).encode()).hexdigest()}"
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return jax.export.deserialize(bytearray(stored[32:])).call
    content = bytes(jax.export.export(jitted)(*arguments).serialize())
    with contextlib.suppress(OSError):
        write_atomically(path, hashlib.sha256(content).digest() + content)
    return jax.export.deserialize(bytearray(content)).call
