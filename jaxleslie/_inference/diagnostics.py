"""Checks of a fit by refitting it: from other starts, to fewer years, and to simulated data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxleslie._compile import quick_jit
from jaxleslie._dynamics.steps import NEVER, Steps
from jaxleslie._errors import InputError, at_least, choose
from jaxleslie._inference import criteria, derived
from jaxleslie._inference.blocks import Outcome, Templates, join, years_in
from jaxleslie._inference.curvature import full_rank
from jaxleslie._inference.fit import Fit
from jaxleslie._inference.objective import Objective
from jaxleslie._inference.placements import Rows
from jaxleslie._inference.ranking import Grid, ranked
from jaxleslie._inference.replicates import LANES_PER_JOB, Datasets, simulate
from jaxleslie._model.checks import breakpoint_years
from jaxleslie._parameters.tree import float64, to_numpy
from jaxleslie._progress import Progress, Report, reporting
from jaxleslie._solve import search
from jaxleslie._solve.batch import Indices, minimise
from jaxleslie._solve.cluster import run_jobs
from jaxleslie._solve.step import CONVERGED, STATUS
from jaxleslie._text import Columns, Displayed, cell, columns_of


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostic(Displayed):
    """The outcome of one check: headline numbers in `summary`, and the detail in `table()`."""

    title: str
    summary: dict[str, float]
    columns: dict[str, Any]
    warnings: tuple[str, ...]

    def _heading(self) -> list[str]:
        return [self.title, *(f"  {name}: {cell(value)}" for name, value in self.summary.items())]

    def _columns(self) -> Columns:
        return self.columns

    def _shown(self) -> Columns:
        return self.columns if len(next(iter(self.columns.values()))) <= 40 else {}


@float64
def jitter(fit: Fit, *, starts: int = 64, seed: int = 0) -> Diagnostic:
    """Refit from scattered starts, and list the optima reached."""
    at_least(starts, 1, "starts")
    task = fit._task
    x = np.tile(task.start, (starts, 1))
    x = search.jitter(x, *task.held(x), np.linspace(0.5, 2.5, starts)[:, None], np.random.default_rng(seed))
    found = minimise(task.objective, x, *task.held(x), task.inputs, task.effort())
    values = np.sort(found.value[found.status == CONVERGED])
    optima = np.split(values, np.flatnonzero(np.diff(values) > search.DISTINCT) + 1) if len(values) else []
    rows = [
        {"outcome": "converged", "nll": own[0], "above_fit": own[0] - fit.nll, "starts": len(own)} for own in optima
    ]
    for code, times in zip(*np.unique(found.status[found.status != CONVERGED], return_counts=True), strict=True):
        rows.append({"outcome": STATUS[code], "nll": np.nan, "above_fit": np.nan, "starts": int(times)})

    share, warnings = float(np.sum(np.abs(values - fit.nll) < search.DISTINCT) / starts), []
    if len(values) and values[0] < fit.nll - search.DISTINCT:
        warnings.append(
            f"Better optimum: a scattered start reached nll {values[0]:.4f}, "
            f"below the fit's {fit.nll:.4f}. Refit with more starts."
        )
    elif share < 0.5:
        warnings.append(f"Several optima: only {share:.0%} of scattered starts return to the fit.")
    return Diagnostic("Start jitter", {"share reaching the fit": share}, columns_of(rows), tuple(warnings))


@quick_jit(0)
def _predictions(objective: Objective, x: Any, inputs: Any) -> dict[str, Any]:
    def one(x: Any, inputs: Any) -> dict[str, Any]:
        return derived.yearly_predictions(*objective.parts(x, inputs, objective.latent_at(x, inputs)))

    return jax.vmap(one)(x, inputs)


@float64
def retrospective(fit: Fit, *, peels: int = 5) -> Diagnostic:
    """Refit without the last 1 to `peels` years, each peel being compared with the full fit at its own last year.

    Mohn's rho is the mean of (peel - full) / full, for the total population and each series' prediction.
    """
    at_least(peels, 1, "peels")
    task, years = fit._task, derived.years_of(fit.model, fit.counts)
    if peels > len(fit.counts.years) - 2:
        raise InputError(f"{peels} peels leave too little of {fit.counts.years[0]}-{fit.counts.years[-1]}.")
    ends = fit.counts.years[-1] - np.arange(1, peels + 1)
    reach = {part.name: part.reach for part in fit.model.observations}
    inputs = task.inputs_with(
        weight={
            name: series.weight * (np.array(series.years) + reach[name] <= ends[:, None])
            for name, series in fit.counts.series.items()
        }
    )
    x = np.tile(task.start, (peels, 1))
    found = minimise(task.objective, x, *task.held(x), inputs, task.effort(tolerance=1e-10))
    paths = to_numpy(_predictions(task.objective, np.vstack([task.start, found.x]), np.vstack([task.inputs, inputs])))

    changes = sorted({year for e in fit.model.effects if isinstance(e, Steps) for year in e.years})
    informed = np.einsum("lii->li", found.information) > 0
    interior = (task.lower < found.x) & (found.x < task.upper)
    determined, usable = full_rank(found.information, informed & interior), found.status == CONVERGED
    warnings = []
    for i, end in enumerate(ends):
        if lost := [str(year) for year in changes if end <= year < years[-1]]:
            warnings.append(
                f"Peel to {end} removes the whole period from {', '.join(lost)}; its parameters play no part there."
            )
        if not usable[i]:
            warnings.append(f"Peel to {end} is left out of Mohn's rho: {STATUS[found.status[i]]}.")
        elif not determined[i]:
            warnings.append(
                f"Peel to {end} leaves too little data to fix every parameter; its estimates lean on the full fit."
            )

    rows, summary = [], {}
    for name, path in paths.items():
        peeled, full = path[np.arange(1, peels + 1), ends - years[0]], path[0, ends - years[0]]
        relative = (peeled - full) / full
        summary[f"Mohn's rho, {name}"] = rho = float(relative[usable].mean()) if usable.any() else np.nan
        if abs(rho) > 0.2:
            warnings.insert(0, f"Retrospective pattern: Mohn's rho for {name} is {rho:.2f}.")
        rows += [
            {
                "quantity": name,
                "last_year": ends[i],
                "peel": peeled[i],
                "full": full[i],
                "relative_difference": relative[i],
                "status": STATUS[found.status[i]],
            }
            for i in range(peels)
        ]
    return Diagnostic("Retrospective peels", summary, columns_of(rows), tuple(warnings))


def _refit_candidates(
    templates: Templates, source: Indices, rows: Rows, data: Datasets, seed: int, client: Any, report: Report
) -> Outcome:
    """Fit every candidate to every data set. Each field has one row a data set and one column a candidate."""
    sets, size = len(next(iter(data.values()))), len(source)
    starts = range(0, sets, max(LANES_PER_JOB // size, 1))

    def jobs() -> Any:
        for start in starts:
            values = {name: own[start : start + starts.step] for name, own in data.items()}
            count = min(starts.step, sets - start)
            settings = {
                "total": sets * size,
                "starts": None,
                "iterations": 500,
                "seed": (seed, start),
                "values": values,
            }
            dataset = np.repeat(np.arange(count), size)
            yield start, templates.block(np.tile(source, count), np.tile(rows, (count, 1)), dataset=dataset, **settings)

    done = {}
    for start, outcome in run_jobs(jobs(), client):
        done[start] = {name: outcome[name] for name in ("nll", "k", "status")}
        report(len(done) / len(starts))
    return {name: field.reshape(sets, size) for name, field in join([done[start] for start in starts]).items()}


def breakpoint_test(
    fit: Fit,
    year: int,
    *,
    search: Sequence[int] | None = None,
    replicates: int = 199,
    seed: int = 0,
    client: Any = None,
    progress: Progress = None,
) -> Diagnostic:
    """Is the breakpoint `year` real? A bootstrap test that allows for its having been searched for.

    Data are simulated from the fit without it. In each set, as in the real one, the statistic is the greatest
    fall in deviance from adding a breakpoint in any year of `search` (by default, any between its neighbours).
    """
    model = fit.model
    choose(year, model.breakpoints, "breakpoint")
    others, allowed = [own for own in model.breakpoints if own != year], breakpoint_years(model, fit.counts)
    between = range(
        max([allowed[0], *(b + 1 for b in others if b < year)]), min([allowed[-1], *(b for b in others if b > year)])
    )
    years = sorted({year, *(between if search is None else search)} - set(others))
    for outside in (own for own in years if own not in allowed):
        raise InputError(f"The searched year {outside} is outside the modelled years, {allowed[0]}-{allowed[-1]}.")
    rows = np.array([[*others, NEVER], *(sorted([*others, own]) for own in years)], float)
    source, templates = np.zeros(len(rows), int), Templates([model], fit.counts, rows.shape[1])

    real = templates.block(source, rows, total=len(rows), starts=None, iterations=500, seed=(seed,))()
    null = ranked([model], fit.counts, fit.n, {name: field[:1] for name, field in real.items()}).fit(0)
    with reporting(progress, f"Testing breakpoint {year}") as report:
        simulated = _refit_candidates(templates, source, rows, simulate(null, replicates, seed), seed, client, report)

    def statistic(outcome: Outcome) -> np.ndarray:
        nll = np.atleast_2d(np.where(outcome["status"] == CONVERGED, outcome["nll"], np.nan))
        return np.maximum(2 * (nll[:, 0] - np.fmin.reduce(nll[:, 1:], axis=1)), 0)

    observed, chance = float(statistic(real)[0]), statistic(simulated)
    usable = chance[~np.isnan(chance)]
    p = float((1 + np.sum(usable >= observed)) / (1 + len(usable))) if np.isfinite(observed) else np.nan
    aicc = np.where(
        simulated["status"] == CONVERGED, criteria.criterion("aicc", simulated["nll"], simulated["k"], fit.n), np.nan
    )
    false = float(np.mean(np.fmin.reduce(aicc[:, 1:], axis=1) < aicc[:, 0]))
    warnings = [f"Weak breakpoint: a search of data with no change in {year} does as well with chance {p:.2f}."] * (
        not p <= 0.05
    )
    if len(usable) < 0.95 * replicates:
        warnings.append(
            "Bootstrap: "
            f"{replicates - len(usable)} of {replicates} refits were degenerate or did not converge, and were left out."
        )
    summary = {"deviance": observed, "p value": p, "false discovery rate of AICc": false}
    title = f"Breakpoint {year}, searched over {len(years)} years from {years[0]} to {years[-1]}"
    return Diagnostic(title, summary, {"replicate": np.arange(1, replicates + 1), "deviance": chance}, tuple(warnings))


def model_recovery(
    grid: Grid, *, models: int = 36, replicates: int = 20, seed: int = 0, client: Any = None, progress: Progress = None
) -> Diagnostic:
    """Simulate from each of the grid's best `models`, rank them all again on each data set, and count the winners."""
    at_least(models, 2, "models")
    chosen = np.flatnonzero(~np.isnan(grid.delta()))[:models]
    if len(chosen) < 2:
        raise InputError("Model recovery needs two ranked models or more.")
    templates = Templates(grid.models, grid.counts, grid.rows.shape[1])
    with reporting(progress, f"Refitting {len(chosen)} models to {len(chosen) * replicates} data sets") as report:
        sets = [simulate(grid.fit(row), replicates, seed * len(chosen) + i) for i, row in enumerate(chosen)]
        data = {name: np.concatenate([own[name] for own in sets]) for name in sets[0]}
        found = _refit_candidates(templates, grid.source[chosen], grid.rows[chosen], data, seed, client, report)
    aicc = np.where(found["status"] == CONVERGED, criteria.criterion("aicc", found["nll"], found["k"], grid.n), np.inf)
    winners = np.where(np.isfinite(aicc).any(axis=1), aicc.argmin(axis=1), -1).reshape(len(chosen), replicates)
    shares = (winners[:, :, None] == np.arange(len(chosen))).mean(axis=1)

    several = len({model.name for model in grid.models}) > 1
    owners = [grid.models[i] for i in grid.source[chosen]]
    labels = [
        " ".join(filter(None, [model.name * several, model.life_table.name, *map(str, years_in(row))])) or "no change"
        for model, row in zip(owners, grid.rows[chosen], strict=True)
    ]
    columns = {
        "simulated_from": np.repeat(labels, len(labels)).tolist(),
        "chosen": labels * len(labels),
        "share": shares.ravel(),
    }
    summary = {"share recovered": float(shares.diagonal().mean()), "share recovered, best model": float(shares[0, 0])}
    warnings = [f"Weak recovery: data simulated from the best model choose it only {shares[0, 0]:.0%} of the time."]
    return Diagnostic("Model recovery", summary, columns, tuple(warnings * bool(shares[0, 0] < 0.5)))
