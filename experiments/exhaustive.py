"""Every placement of up to 5 breakpoints in 1977-2003, under each of the four Holmes life tables."""

import resource
import time

import numpy as np
from common import Output, arguments

import jaxleslie as jl


def factor_in(grid: jl.Grid, effect: str, year: int) -> np.ndarray:
    """Each model's value of a step effect in one year."""
    by_period = [np.ones(len(grid)), *(grid.estimates[f"{effect}[#{i + 1}]"] for i in range(grid.rows.shape[1]))]
    return np.choose((grid.rows <= year).sum(axis=1), by_period)


def main() -> None:
    parser = arguments(__doc__, "exhaustive")
    parser.add_argument("--up-to", type=int, default=5)
    parser.add_argument("--fixed-sd", action="store_true", help="assume each series' sd, as holmes_state_space does")
    parser.add_argument("--full", action="store_true", help="polish every model, not only those that can carry weight")
    options, began = parser.parse_args(), time.monotonic()
    out, (model, counts) = Output(options.out / ("fixed_sd" if options.fixed_sd else "free_sd")), jl.load("holmes")
    if options.fixed_sd:
        model = model.replace(observations=jl.load("holmes_state_space")[0].observations)
    placements, checkpoint = (
        jl.Placements(1977, 2003, options.up_to),
        jl.Checkpoint(out.folder / ("checkpoint" if options.full else "pruned_checkpoint")),
    )
    prune = None if options.full else 20
    grid = jl.grid(model, counts, breakpoints=placements, prune=prune, checkpoint=checkpoint, progress=True)
    print(f"{len(grid):,} models in {time.monotonic() - began:.0f} s\n\n{grid}\n\n{grid.best}")
    out.table("support", "Support for a breakpoint in each year", grid.support())

    weights, rows = grid.weights(), []
    for year in (1980, 1985, 1990, 1995, 2000, 2003):
        birth = factor_in(grid, "birth", year)
        order = np.argsort(birth)
        lower, median, upper = birth[order][np.searchsorted(np.cumsum(weights[order]), [0.025, 0.5, 0.975])]
        rows.append(
            {"year": year, "median": median, "lower": lower, "upper": upper, "weight below 1": weights[birth < 1].sum()}
        )
    out.table("births", "The birth factor over all models, by weight", rows)
    out.figure("breakpoints", jl.plot.breakpoints(grid))
    out.figure("rates", jl.plot.rates(grid))
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")


if __name__ == "__main__":
    main()
