"""How often noise is taken for change, and how often a fit warns of it. All the data are simulated, in NumPy.

A population of 3,000 females is surveyed 15 times in 2000-2024: its calves, and an index of ages 2+, each with
lognormal error 0.05. In the noisy cases logit survival has a yearly sd of 0.2, and log fecundity one of 0.05.
In the falling cases survival is times 0.9 from 2012.
"""

import numpy as np
from common import Output, arguments

import jaxleslie as jl

SURVIVAL, FECUNDITY = np.array([0.6, 0.8, 0.9, 0.85]), np.array([0, 0, 0.25, 0.28])
YEARS = np.array(sorted([*range(2000, 2025, 2), 2011, 2013]))
CASES = {"still": (0, 1), "noisy": (1, 1), "fall": (0, 0.9), "noisy fall": (1, 0.9)}
MODEL = jl.Model(
    jl.LifeTable(SURVIVAL, FECUNDITY, plus_group=True),
    [jl.Count("calves", ages=0, scale=2), jl.Count("adults", ages="2+", scale=None)],
    effects=[jl.Steps("survival", "survival"), jl.Steps("birth", "fecundity")],
    breakpoints=[2012],
)


def leslie(survival: np.ndarray, fecundity: np.ndarray) -> np.ndarray:
    matrix = np.diag(survival[:-1], -1) + np.diag([0, 0, 0, survival[-1]])
    matrix[0] = fecundity @ matrix
    return matrix


def simulate(case: str, seed: int) -> jl.Counts:
    (noise, fall), rng = CASES[case], np.random.default_rng([list(CASES).index(case), seed])
    values, vectors = np.linalg.eig(leslie(SURVIVAL, FECUNDITY))
    stable = vectors[:, values.real.argmax()].real
    numbers = [3000 * stable / stable.sum()]
    for year in range(2000, 2024):
        odds = SURVIVAL / (1 - SURVIVAL) * rng.lognormal(0, 0.2 * noise)
        survival = odds / (1 + odds) * (fall if year >= 2012 else 1)
        numbers.append(leslie(survival, FECUNDITY * rng.lognormal(0, 0.05 * noise)) @ numbers[-1])
    seen, errors = np.array(numbers)[YEARS - 2000], rng.lognormal(0, 0.05, (2, len(YEARS)))
    return jl.Counts(YEARS, {"calves": 2 * seen[:, 0] * errors[0], "adults": seen[:, 2:].sum(axis=1) * errors[1]})


def streaks(counts: jl.Counts, _: int) -> dict[str, float]:
    fits = {"no breakpoint": MODEL.replace(breakpoints=[]), "breakpoint in 2012": MODEL}
    return {
        name: any(own.code == "residual_streaks" for own in jl.fit(model, counts, starts=4).warnings)
        for name, model in fits.items()
    }


def breakpoints(counts: jl.Counts, seed: int) -> dict[str, float]:
    """With one breakpoint the test searches every year, so it does not matter which the fit has."""
    fit, found = jl.fit(MODEL, counts, starts=4), {}
    for name, noise, replicates in (("without noise", False, 19), ("with noise", True, 199)):
        try:
            found[name] = (
                jl.breakpoint_test(fit, 2012, noise=noise, replicates=replicates, seed=seed).summary["p value"] <= 0.05
            )
        except jl.InputError:
            found[name] = np.nan
    return found


CHECKS = {"streaks": (streaks, "Fits that warn of streaks"), "breakpoints": (breakpoints, "Breakpoints confirmed")}


def main() -> None:
    parser = arguments(__doc__, "false_alarms")
    parser.add_argument("check", choices=CHECKS)
    parser.add_argument("--datasets", type=int, default=100, help="for each case")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    (check, title), rows = CHECKS[options.check], []
    for case in options.cases:
        trials = [check(simulate(case, seed), seed) for seed in range(options.datasets)]
        for name in trials[0]:
            found = np.array([trial[name] for trial in trials], float)
            share, done = np.nanmean(found), np.isfinite(found).sum()
            error = np.sqrt(share * (1 - share) / done)
            rows.append({"case": case, "model": name, "share": 100 * share, "se": 100 * error, "data sets": done})
    Output(options.out).table(options.check, f"{title} (%)", rows, 1)


if __name__ == "__main__":
    main()
