"""Running independent jobs here, or on the workers of a Dask client."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from typing import Any, TypeVar

K = TypeVar("K")
R = TypeVar("R")


def run_jobs(jobs: Iterable[tuple[K, Callable[[], R]]], client: Any = None) -> Iterator[tuple[K, R]]:
    """Yield (key, result) as each job ends. Jobs are drawn lazily, and a lost worker's jobs run again elsewhere."""
    if client is None:
        for key, job in jobs:
            yield key, job()
        return

    from distributed import wait

    jobs, pending = iter(jobs), dict[Any, K]()
    try:
        while True:
            room = 2 * max(sum(client.nthreads().values()), 1) - len(pending)
            for key, job in islice(jobs, max(room, 0)):
                pending[client.submit(partial(_call, job), pure=False, retries=1)] = key
            if not pending:
                return
            for future in wait(list(pending), return_when="FIRST_COMPLETED").done:
                result = future.result()
                yield pending.pop(future), result
    finally:
        client.cancel(list(pending))


def run_slices(
    job: Callable[[slice], Callable[[], R]], total: int, size: int, client: Any, report: Callable[[float], None]
) -> list[R]:
    """Run `job(part)` for consecutive slices of `total` items, and return the results in order."""
    starts, done = range(0, total, max(size, 1)), {}
    for start, result in run_jobs(((i, job(slice(i, min(i + starts.step, total)))) for i in starts), client):
        done[start] = result
        report(len(done) / len(starts))
    return [done[start] for start in starts]


def _call(job: Callable[[], R]) -> R:
    return job()
