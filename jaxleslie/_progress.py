"""Progress of long jobs, on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Report = Callable[[float], None]
Progress = bool | Report | None
"""True or False; a function that is given the share done; or None, for a bar in terminals and notebooks only."""


@contextmanager
def reporting(progress: Progress, label: str) -> Iterator[Report]:
    if callable(progress):
        yield progress
        return
    live = sys.stderr.isatty() or "ipykernel" in sys.modules
    if not (live if progress is None else progress):
        yield lambda share: None
        return

    began, shown = time.monotonic(), -1
    if not live:  # a log gets a line at each end
        print(f"{label}...", file=sys.stderr, flush=True)
        yield lambda share: None
        print(f"Done in {time.monotonic() - began:.0f} s", file=sys.stderr, flush=True)
        return

    def report(share: float) -> None:
        nonlocal shown
        percent = int(100 * share)
        if percent > shown:
            shown, bar = percent, "#" * (percent // 5)
            line = f"{label} [{bar:.<20}] {percent:3}% {time.monotonic() - began:.0f} s"
            print(f"\r{line}", end="", file=sys.stderr, flush=True)

    report(0)
    try:
        yield report
        report(1)
    finally:
        print(file=sys.stderr)


def portion(report: Report, before: int, size: int, total: int) -> Report:
    """The report for one part of a job: `size` units out of `total`, after `before`."""
    return lambda share: report((before + share * size) / total)
