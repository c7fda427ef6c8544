"""Writes the simulated tables of the `ringing` example, bird by bird. No real population stands behind them.

The truth: first-year survival 0.25; adult survival 0.55, less 0.4 on the logit scale for each unit of frost;
3 fledglings a brood, times exp(-0.1 rain); 8 immigrants a year; a recapture chance of 0.6.
"""

import numpy as np
import pandas as pd
from common import DATA

YEARS = np.arange(2008, 2025)

if __name__ == "__main__":
    rng = np.random.default_rng(1)
    frost, rain = rng.normal(size=(2, len(YEARS))).round(2)
    rings: list[list[object]] = []  # each ringed bird's age at ringing, then whether she was caught in each year
    females, counts, broods = np.full(80, -1), [], []  # each living female's row in `rings`, or -1

    def ring(birds: np.ndarray, chosen: np.ndarray, age: str, year: int) -> None:
        for bird in np.flatnonzero(chosen):
            birds[bird] = len(rings)
            rings.append([age, *(np.arange(len(YEARS)) == year).astype(int)])

    for t, year in enumerate(YEARS):
        counts.append((year, rng.poisson(len(females)), frost[t], rain[t]))
        for row in females[(females >= 0) & (rng.random(len(females)) < 0.6)]:
            rings[row][1 + t] = 1
        ring(females, (females < 0) & (rng.random(len(females)) < 0.25), "adult", t)
        fledged = rng.poisson(3 * np.exp(-0.1 * rain[t]), len(females))
        watched = rng.random(len(females)) < 0.4
        broods.append((year, watched.sum(), fledged[watched].sum()))
        young = np.full(rng.binomial(fledged.sum(), 0.5), -1)
        ring(young, rng.random(len(young)) < 0.3, "nestling", t)
        survival = 1 / (1 + np.exp(0.4 * frost[t]) * 0.45 / 0.55)
        alive = females[rng.random(len(females)) < survival], young[rng.random(len(young)) < 0.25]
        females = np.concatenate([*alive, np.full(rng.poisson(8), -1)])

    tables = {
        "counts": pd.DataFrame(counts, columns=["year", "pairs", "frost", "rain"]),
        "broods": pd.DataFrame(broods, columns=["year", "nests", "fledglings"]),
        "histories": pd.DataFrame([[i, *row] for i, row in enumerate(rings, 1)], columns=["ring", "age", *YEARS]),
    }
    for name, table in tables.items():
        table.to_csv(DATA / f"ringing_simulated_{name}.csv", index=False)
