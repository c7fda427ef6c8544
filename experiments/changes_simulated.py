"""Simulated populations whose history is known, for `changes.py`. The projection is plain NumPy, not the library's."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

import jaxleslie as jl

AHEAD = 10
STEPS = (jl.Steps("survival", "survival"), jl.Steps("birth", "fecundity"))


@dataclass(frozen=True)
class Design:
    """A life history, its surveys, and its yearly noise: the sds of logit survival and of log fecundity."""

    name: str
    survival: tuple[float, ...]
    fecundity: tuple[float, ...]
    census: str
    size: float
    years: range
    noise: tuple[float, float]

    @property
    def middle(self) -> int:
        return self.years[len(self.years) // 2]

    def matrix(self, survival: np.ndarray, fecundity: np.ndarray) -> np.ndarray:
        """With a plus group. Under a pre-breeding census, age 0 stays empty."""
        ageing = np.diag(survival[:-1], -1)
        ageing[-1, -1] = survival[-1]
        if self.census == "post":
            ageing[0] = fecundity @ ageing
        else:
            ageing[1] = survival[0] * fecundity
        return ageing

    def model(self) -> jl.Model:
        table = jl.LifeTable(self.survival, self.fecundity, census=self.census, plus_group=True)
        series = {
            "tutorial": [jl.Count("calves", ages=0, scale=2), jl.Count("adults", ages="2+", scale=jl.Parameter())],
            "long-lived": [jl.Count("total", ages="1+")],
            "short-lived": [
                jl.Count("young", ages=0, scale=0.25, error=jl.Poisson()),
                jl.Count("adults", ages="1+", scale=jl.Parameter(), error=jl.NegativeBinomial()),
            ],
        }
        return jl.Model(table, series[self.name], effects=STEPS)

    def counts(self, numbers: np.ndarray, rng: np.random.Generator) -> jl.Counts:
        years = np.array(self.years)
        if self.name == "tutorial":
            seen = (years % 2 == 0) | np.isin(years, (2011, 2013))
            true = np.array([2 * numbers[seen, 0], 0.5 * numbers[seen, 2:].sum(axis=1)])
            calves, adults = true * np.exp(rng.normal(0, 0.05, true.shape))
            return jl.Counts(years[seen], {"calves": calves, "adults": adults})
        if self.name == "long-lived":  # one series, with a gap of eight years and a known cv for each survey
            seen = np.isin(years - years[0], (0, 1, 4, 5, 7, 10, 11, 19, 20, 22, 25, 26, 28, 29, 30))
            cv = rng.uniform(0.08, 0.2, seen.sum())
            total = numbers[seen].sum(axis=1) * np.exp(rng.normal(0, np.sqrt(np.log1p(cv**2))))
            return jl.Counts(years[seen], {"total": total}, cv={"total": cv})
        young = rng.poisson(0.25 * numbers[:, 0]).astype(float)
        young[[3, 4, 13]] = np.nan
        adults = rng.poisson(0.1 * numbers[:, 1:].sum(axis=1) * rng.gamma(50, 1 / 50, len(years)))
        return jl.Counts(years, {"young": young, "adults": adults})


TUTORIAL = Design("tutorial", (0.6, 0.8, 0.9, 0.85), (0, 0, 0.25, 0.28), "post", 3000, range(2000, 2025), (0.2, 0.05))
LONG_LIVED = Design(
    "long-lived",
    (0.6, 0.8, 0.88, 0.92, 0.94, 0.95, 0.95, 0.95),
    (0, 0, 0, 0, 0, 0.05, 0.1, 0.15),
    "pre",
    5000,
    range(1990, 2021),
    (0.35, 0.25),
)
SHORT_LIVED = Design("short-lived", (0.3, 0.5, 0.5), (0, 1.4, 1.95), "post", 4000, range(2005, 2025), (0.1, 0.1))


@dataclass(frozen=True)
class Case:
    """Survival is `table` times the life table's, and then times `fall`: from the middle year, or `gradual`ly."""

    name: str
    design: Design = TUTORIAL
    noisy: bool = True
    fall: float = 1.0
    table: float = 1.0
    gradual: bool = False
    correlation: float = 0.0


MAIN = (
    Case("still", noisy=False),
    Case("noisy"),
    Case("wrong table", table=0.98),
    Case("fall", noisy=False, fall=0.9),
    Case("noisy fall", fall=0.9),
)
OTHER_DESIGNS = tuple(
    Case(f"{design.name}, {name}", design, fall=fall)
    for design in (LONG_LIVED, SHORT_LIVED)
    for name, fall in (("noisy", 1.0), ("noisy fall", 0.9))
)
BROKEN = (Case("autocorrelated noise", correlation=0.7), Case("gradual fall", fall=0.9, gradual=True))


def just_detectable(fall: float) -> Case:
    return replace(MAIN[1], name="fall called detectable", fall=1 - fall)


class Simulated(NamedTuple):
    """`factor` is the last year's lasting factor on survival, and `future` the population `AHEAD` years on."""

    counts: jl.Counts
    factor: float
    future: float


def simulate(case: Case, rng: np.random.Generator) -> Simulated:
    design = case.design
    survival, fecundity = np.array(design.survival), np.array(design.fecundity)
    roots, vectors = np.linalg.eig(design.matrix(survival, fecundity))
    stable = vectors[:, roots.real.argmax()].real
    numbers, shock = [design.size * stable / stable.sum()], rng.standard_normal(2)
    for year in range(design.years[0], design.years[-1] + AHEAD):
        felt = min((year - design.years[0]) / (len(design.years) - 2), 1) if case.gradual else year >= design.middle
        factor = case.table * (1 + felt * (case.fall - 1))
        shock = case.correlation * shock + np.sqrt(1 - case.correlation**2) * rng.standard_normal(2)
        odds, births = np.exp(case.noisy * np.array(design.noise) * shock)
        lasting = factor * survival
        numbers.append(design.matrix(lasting * odds / (1 - lasting + lasting * odds), fecundity * births) @ numbers[-1])
    return Simulated(design.counts(np.array(numbers[: len(design.years)]), rng), factor, numbers[-1].sum())
