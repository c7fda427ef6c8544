"""Running a function over many lanes: in chunks of fixed width, on every core and local device."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ClassVar

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxleslie._compile import compiler_options
from jaxleslie._parameters.tree import float64

NARROW = 16
"""The CPU chunk width of small jobs."""


def cores() -> int:
    """The cores this process may use; the environment variable JAXLESLIE_THREADS lowers it."""
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    wanted = os.environ.get("JAXLESLIE_THREADS", "")
    return max(1, min(available, int(wanted))) if wanted.isdigit() else available


def chunk_width(lanes: int, platform: str | None = None) -> int:
    """Lanes per device in one call, for a job of about `lanes`.

    Each width is compiled once, so there are few. A CPU wants chunks that stay in cache; an accelerator, many lanes.
    """
    if (platform or jax.default_backend()) == "cpu":
        return 48 if lanes >= 1000 else NARROW
    return 4096 if lanes >= 4096 else 256


class Kernel:
    """`function(*lanes, *shared)`, jitted, with the first `batched` arguments split over the local devices.

    `key` is text that settles what the function computes. It lets `recall`, which the command line sets,
    supply a program traced in an earlier run.
    """

    recall: ClassVar[Callable[[str, Any, tuple[Any, ...]], Any] | None] = None

    def __init__(self, function: Callable[..., Any], batched: int, shared: int = 0, key: str = "") -> None:
        self._recipe, self._key = (function, batched, shared, key), key
        self.devices = jax.local_device_count()
        if self.devices > 1:
            lanes = PartitionSpec("lane")
            specs = (lanes,) * batched + (PartitionSpec(),) * shared
            mesh = Mesh(np.array(jax.local_devices()), ("lane",))
            function = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=lanes, check_vma=False)
        self.jitted = jax.jit(function)
        self._compiled: dict[Any, Any] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> Any:
        """Compiled code stays behind when a kernel is sent to another machine."""
        return Kernel, self._recipe

    def __call__(self, *arguments: Any) -> Any:
        shapes, quick = tuple(own.shape for own in arguments), len(arguments[0]) <= NARROW * self.devices
        with self._lock:  # threads wait for one compilation instead of each making its own
            if shapes not in self._compiled:
                jitted = self.jitted
                if Kernel.recall and self._key and self.devices == 1:
                    jitted = jax.jit(Kernel.recall(self._key, jitted, arguments))
                self._compiled[shapes] = jitted.lower(*arguments).compile(compiler_options(quick))
        return jax.tree.map(np.asarray, self._compiled[shapes](*arguments))

    def workers(self) -> int:
        """How many threads should feed this kernel. One chunk keeps only one CPU core busy."""
        return cores() if self.devices == 1 and jax.default_backend() == "cpu" else 1

    def map(self, width: int, *lanes: np.ndarray, shared: tuple[Any, ...] = ()) -> Any:
        """Apply to any number of lanes, in float64."""
        total, width = len(lanes[0]), width * self.devices

        @float64
        def chunk(start: int) -> Any:
            rows = slice(start, start + width) if start + width <= total else np.resize(np.arange(start, total), width)
            return self(*(array[rows] for array in lanes), *shared)

        with ThreadPoolExecutor(self.workers()) as pool:
            parts = list(pool.map(chunk, range(0, total, width)))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:total], *parts)
