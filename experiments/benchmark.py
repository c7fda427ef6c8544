"""Speed beside TMB, in one run, on Linux. TMB needs Debian's r-cran-tmb, r-cran-rcppeigen and r-base-dev.

Run it on an otherwise idle machine. Name parts to run only those.
"""

import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from common import Output, arguments

HERE = Path(__file__).parent
Row = tuple[str, float, float, float, str]
"""What is measured, our figure, the one it is set against, their ratio, and the target."""


def run(command: list[str], cores: int, **environment: str) -> dict[str, float]:
    """The "name value" lines that a command prints when held to `cores`, and its whole time as "wall"."""
    allowed, began = sorted(os.sched_getaffinity(0))[:cores], time.perf_counter()
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"} | environment
    done = subprocess.run(
        command, env=environment, capture_output=True, text=True, preexec_fn=lambda: os.sched_setaffinity(0, allowed)
    )
    wall = time.perf_counter() - began
    if done.returncode:
        sys.exit(f"{' '.join(command)} failed:\n{done.stderr}")
    pairs = re.findall(r"^(\w+) (\d\S*) *$", done.stdout, re.MULTILINE)
    return {name: float(value) for name, value in pairs} | {"wall": wall}


def ours(*task: str, cores: int = 1) -> dict[str, float]:
    return run([sys.executable, str(HERE / "benchmark_tasks.py"), *task], cores)


def tmb(folder: str, task: str, cores: int = 1) -> dict[str, float]:
    return run(["Rscript", str(HERE / "peer" / "run.R"), folder, task], cores)


def middle(runs: Sequence[dict[str, float]]) -> dict[str, float]:
    """Each figure's median. The two sides take turns, since a shared machine's speed drifts."""
    return {name: statistics.median(own[name] for own in runs) for name in runs[0]}


def faster(what: str, mine: float, other: float, target: str) -> Row:
    return what, mine, other, other / mine, target


def extremes(turns: Sequence[tuple[float, float]]) -> Iterator[Row]:
    for what, pick in (("worst", min), ("best", max)):
        yield faster(f"  in the {what} turn", *pick(turns, key=lambda times: times[1] / times[0]), "")


def cold(folder: str) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as cache:
        first, again = (
            run([sys.executable, "-m", "jaxleslie", "grid", "holmes"], 2, XDG_CACHE_HOME=cache)["wall"]
            for _ in range(2)
        )
    yield faster("grid holmes, whole process, nothing cached (s)", first, tmb(folder, "cold", 2)["wall"], ">= 8")
    yield faster("the same again, against our first run (s)", again, first, ">= 2")


def grid(folder: str) -> Iterator[Row]:
    turns = [(tmb(folder, "grid"), ours("grid"), ours("grid", cores=2)) for _ in range(7)]
    theirs, one, two = map(middle, zip(*turns, strict=True))
    yield faster("2,000 models, one start, one core (s)", one["one"], theirs["seconds"], ">= 20")
    yield "  models at the reference optimum", one["one_reached"], theirs["reached"], float("nan"), ""
    yield from extremes([(mine["one"], other["seconds"]) for other, mine, _ in turns])
    yield faster("2,000 models on two cores, against our one (s)", two["one"], one["one"], ">= 1.6")
    yield from extremes([(both["one"], mine["one"]) for _, mine, both in turns])
    yield faster("2,000 models, default starts, one core (s)", one["default"], theirs["seconds"], ">= 6")
    yield "  models at the reference optimum", one["default_reached"], theirs["reached"], float("nan"), "1998 models"


def profile(folder: str) -> Iterator[Row]:
    theirs, mine = tmb(folder, "profile"), ours("profile")
    yield faster("12 profile intervals, one core (s)", mine["seconds"], theirs["seconds"], ">= 10")
    yield faster("one fit, one start, with errors (s)", mine["fit"], theirs["fit_with_errors"], "")


def laplace(folder: str) -> Iterator[Row]:
    theirs, mine = tmb(folder, "laplace"), ours("laplace")
    yield faster("process-error fit, with errors (s)", mine["fit"], theirs["fit_with_errors"], ">= 1")
    yield faster("  against TMB without errors (s)", mine["fit"], theirs["fit"], "")
    yield "  marginal nll", mine["nll"], theirs["nll"], float("nan"), "equal"


def scaling(_: str) -> Iterator[Row]:
    found, turns = ours("scaling"), [(ours("sized_grid", "1"), ours("sized_grid", "10")) for _ in range(3)]
    small, large = map(middle, zip(*turns, strict=True))
    for axis in ("ages", "years", "models"):
        for what, key, unit in (("time an iteration (ms)", "seconds", 1e3), ("working memory (MB)", "bytes", 1e-6)):
            bigger, base = unit * found[f"{axis}_{key}"], unit * found[f"base_{key}"]
            yield f"10 times the {axis}: {what}", bigger, base, bigger / base, "<= 10"
    for what, key in (("time (s)", "seconds"), ("peak memory (GB)", "gb")):
        yield f"a whole grid of 20,000, against 2,000: {what}", large[key], small[key], large[key] / small[key], "<= 10"


def sir(_: str, proposals: int = 5_000_000) -> Iterator[Row]:
    found = ours("sir", str(proposals), cores=2)
    yield (
        "SIR draws a second, against a NumPy loop",
        found["ours"],
        found["numpy"],
        found["ours"] / found["numpy"],
        ">= 20",
    )
    yield f"  peak memory for {proposals:,} draws (GB)", found["gb"], float("nan"), float("nan"), "1.5 GB"


PARTS = {part.__name__: part for part in (cold, grid, profile, laplace, scaling, sir)}

if __name__ == "__main__":
    parser = arguments(__doc__, "benchmark")
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; or sir-long, for 100 million draws")
    options, known = parser.parse_args(), PARTS | {"sir-long": lambda folder: sir(folder, 100_000_000)}
    if set(options.parts) - set(known):
        parser.error(f"choose parts from {', '.join(known)}")
    with tempfile.TemporaryDirectory() as build:  # "cold" runs first, so that it is the part to compile TMB's model
        rows = [row for name, part in known.items() if name in (options.parts or PARTS) for row in part(build)]
    columns = ["measure", "jaxleslie", "against", "ratio", "target"]
    Output(options.out).table("benchmark", "Benchmark", [dict(zip(columns, row, strict=True)) for row in rows], 4)
