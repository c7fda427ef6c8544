"""Write the simulated counts of the fur seal and harbor seal examples, to standard output.

Usage: python experiments/simulate_seals.py fur_seal > data/fur_seal_simulated.csv
"""

import sys

import jax
import numpy as np
import pandas as pd

import jaxleslie as jl

# The fur seal's values are those of Table 5 of Battaile and Trites (2013). The harbor seal's are chosen
# to give a steep fall and a recovery, as their Table 6 does, while staying clear of the bounds.
TRUTH = {
    "fur_seal": {"initial_pups": 132_000, "juvenile": [0.8525, 0.85, 0.6771], "adult": [0.9713, 1.0408, 1.0167]},
    "harbor_seal": {"initial_pups": 1014, "juvenile": [0.6, 1.2, 1.2], "adult": [0.85, 0.92, 1.04]},
}
SURVEYS = {"fur_seal": ("pups_thousands", range(1970, 2009)), "harbor_seal": ("nonpups", range(1972, 2006))}
SD = 0.03


def simulated(name: str) -> pd.DataFrame:
    series, years = SURVEYS[name]
    model, _ = jl.load(name, pd.DataFrame({"year": years, series: 1.0}))
    with jax.enable_x64(True):
        median = np.asarray(model.with_values(TRUTH[name]).predict(years)[series])
    noise = np.random.default_rng(1).normal(0, SD, len(years))
    return pd.DataFrame({"year": years, series: (median * np.exp(noise)).round(1), "source": "simulated"})


if __name__ == "__main__":
    simulated(sys.argv[1]).to_csv(sys.stdout, index=False, lineterminator="\n")
