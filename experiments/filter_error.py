"""How far the Kalman filter strays from Laplace, on simulated counts, as noise grows and as counts shrink.

A fit has strayed if any estimate lies over half a standard error from Laplace's.
"""

import numpy as np
from common import Output, arguments

import jaxleslie as jl

SURVIVAL, FECUNDITY, YEARS = np.array([0.6, 0.8, 0.9, 0.85]), np.array([0, 0, 0.25, 0.28]), np.arange(2000, 2025)
TABLE = jl.LifeTable(SURVIVAL, FECUNDITY, plus_group=True)
STABLE = jl.analyze(TABLE).stable_distribution


def path(rng: np.random.Generator, size: float, sd: float) -> np.ndarray:
    """Numbers by year and age, with noise on the logit of survival."""
    history = [size * STABLE]
    for _ in YEARS[1:]:
        odds = SURVIVAL / (1 - SURVIVAL) * np.exp(rng.normal(0, sd))
        alive = history[-1] * odds / (1 + odds)
        older = np.array([0, alive[0], alive[1], alive[2] + alive[3]])
        history.append(np.append(FECUNDITY @ older, older[1:]))
    return np.array(history)


def case(size: float, sd: float, poisson: bool, sets: int) -> dict[str, object]:
    effects = [jl.Steps("step", "survival", rule="logit"), jl.Deviations("noise", "survival", rule="logit")]
    seen = jl.Count("n", ages="1+", error=jl.Poisson() if poisson else jl.LogNormal(0.05))
    model, rng, rows = jl.Model(TABLE, [seen], effects=effects, breakpoints=[2012]), np.random.default_rng(1), []
    for _ in range(sets):
        truth = path(rng, size, sd)[:, 1:].sum(axis=1)
        counts = jl.Counts(YEARS, {"n": rng.poisson(truth) if poisson else truth * rng.lognormal(0, 0.05, len(truth))})
        laplace, kalman = (jl.fit(model.replace(likelihood=own), counts) for own in ("laplace", "kalman"))
        if laplace.converged and kalman.converged:
            shift = np.nanmax(np.abs(kalman.estimate - laplace.estimate) / laplace.se)
            rows.append((abs(kalman.nll - laplace.nll), shift, any("filter" in own.code for own in kalman.warnings)))
    apart, shift, warned = np.array(rows).T
    return {
        "errors": "Poisson" if poisson else "lognormal",
        "size": size,
        "sd": sd,
        "both converged": len(rows),
        "median nll apart": np.median(apart),
        "median shift in se": np.median(shift),
        "strayed": int(np.sum(shift > 0.5)),
        "warned": int(warned.sum()),
        "strayed unwarned": int(np.sum((shift > 0.5) & (warned == 0))),
    }


if __name__ == "__main__":
    parser = arguments(__doc__, "filter_error")
    parser.add_argument("--sets", type=int, default=30, help="data sets a case")
    options = parser.parse_args()
    cases = [(3000, sd, False) for sd in (0.1, 0.2, 0.5, 1.0)] + [(size, 0.2, True) for size in (1000, 100, 30, 8)]
    Output(options.out).table("filter_error", "The filter beside Laplace", [case(*own, options.sets) for own in cases])
