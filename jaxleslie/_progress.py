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

    def report(share: float) -> None:
        nonlocal shown
        percent = int(100 * share) if live else int(10 * share) * 10
        if percent > shown:
            shown, bar = percent, "#" * (percent // 5)
            line = f"{label} [{bar:.<20}] {percent:3}% {time.monotonic() - began:.0f} s"
            print(f"\r{line}" if live else line, end="" if live else "\n", file=sys.stderr, flush=True)

    report(0)
    try:
        yield report
        report(1)
    finally:
        if live:
            print(file=sys.stderr)


def portion(report: Report, before: int, size: int, total: int) -> Report:
    """The report for one part of a job: `size` units out of `total`, after `before`."""
    return lambda share: report((before + share * size) / total)
