"""How often 95% intervals hold the truth, on data simulated from the best Holmes model."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import jax
import numpy as np
import pandas as pd
from common import Output, arguments

import jaxleslie as jl

METHODS = ("wald", "adjusted", "profile", "bootstrap", "calibrated")


@cache
def truth() -> tuple[jl.Model, jl.Fit]:
    model, counts = jl.load("holmes")
    return model, jl.fit(model, counts)


def trial(methods: list[str], replicates: int, seed: int) -> list[dict[str, object]]:
    """One data set, fitted from scratch as a user would. Overfitted fits count, so as not to flatter."""
    model, true = truth()
    with jax.enable_x64(True):
        counts = true.model.simulate(true.counts, jax.random.key(seed))
    fit, rows = jl.fit(model, counts), []
    for method in methods if fit.converged and not fit.unidentifiable else ():
        intervals = fit.confint(method=method, replicates=replicates, seed=10**6 + seed)
        for name, value in true.parameters.items():
            lower, upper = intervals[name]
            covered = np.nan if np.isnan(lower + upper) else float(lower - 1e-9 <= value <= upper + 1e-9)
            rows.append({"seed": seed, "method": method, "name": name, "covered": covered})
    return rows


def main() -> None:
    parser = arguments(__doc__, "coverage")
    parser.add_argument("--datasets", type=int, default=1000)
    parser.add_argument("--replicates", type=int, default=99, help="bootstrap data sets within each")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS, help="wald and adjusted are quick")
    parser.add_argument("--processes", type=int, help="by default, one a core")
    options = parser.parse_args()
    os.environ["JAXLESLIE_THREADS"] = "1"
    with ProcessPoolExecutor(options.processes, mp_context=multiprocessing.get_context("spawn")) as pool:
        trials = pool.map(partial(trial, options.methods, options.replicates), range(options.datasets), chunksize=5)
        table = pd.DataFrame([row for rows in trials for row in rows])

    out, rows = Output(options.out), []
    print(f"{table.seed.nunique()} of {options.datasets} simulated data sets gave a converged, identifiable fit.")
    each = 100 * table.pivot_table(index="name", columns="method", values="covered", sort=False)
    out.table("by_parameter", "Coverage (%) of the intervals given", each.reset_index(), 1)
    for method, own in table.groupby("method", sort=False):
        by_set = own.groupby("seed").covered.mean()
        overall = {"coverage": 100 * own.covered.mean(), "monte carlo se": 100 * by_set.sem()}
        span = {
            "lowest": each[method].min(),
            "highest": each[method].max(),
            "no interval": 100 * own.covered.isna().mean(),
        }
        rows.append({"method": method} | overall | span)
    out.table("overall", "Coverage (%) over all 15 parameters", rows, 1)


if __name__ == "__main__":
    main()
