"""The nine impact scenarios of Fay and Punt (2006) by region, with AICc and DIC beside their Table 3.

These are not the paper's inputs, which are not to be had. By default the counts are those of Holmes et al. (2007)
for three regions, with assumed CVs of 0.1 for pups and 0.2 for non-pups. Given a long table of region, year,
series (pups, haulout_nonpups), count and sd, it runs every region in it. Years after 2001 are left out.
"""

import multiprocessing
import os
import time
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import DATA, Output, arguments, published

import jaxleslie as jl

SURVIVAL = [0.782, 0.782, 0.782, 0.93, 0.909, 0.895, 0.851]
MATURITY = [0, 0, 0, 0.32, 0.57, 0.83, 1]
# Scenario: the impacts on survival, pregnancy and carrying capacity (their Table 2).
SCENARIOS = {
    1: ("smooth", None, None),
    2: (None, "smooth", None),
    3: ("smooth", "smooth", None),
    4: ("knife", None, None),
    5: (None, "knife", None),
    6: ("knife", "knife", None),
    7: (None, None, "knife"),
    8: ("smooth", "knife", None),
    9: ("knife", "smooth", None),
}


def impacts(scenario: int) -> list[jl.Effect]:
    """With the bounds of their Table 1. Births and capacity are dated by the census that they affect."""
    targets = [("survival", "survival", {"peak_ages": "1-4"}), ("pregnancy", "fecundity", {"lag": -1})]
    targets.append(("capacity", "capacity", {"lag": -1}))
    found: list[jl.Effect] = []
    for kind, (name, rate, options) in zip(SCENARIOS[scenario], targets, strict=True):
        if kind == "smooth":
            found.append(jl.SmoothImpact(name, rate, peak=jl.Parameter(lower=1980, upper=2000), **options))
        elif kind == "knife":
            found.append(jl.KnifeEdge(name, rate, start=jl.Parameter(lower=1970, upper=2001), until=2002, **options))
    return found


def model(scenario: int, regions: tuple[str, ...] = ()) -> jl.Model:
    """The bundled `fay_punt` model, with females in one stage.

    Without chance or movement, males mirror females and a fixed share of each age is mature,
    so this gives the same likelihood in under half the time. `females` is half of the paper's K.
    """
    observations = []
    for region in regions or [None]:
        prefix = f"{region} " if region else ""
        curve = jl.Logistic(jl.Parameter(1, lower=0.2, upper=5), jl.Parameter(2, lower=0, upper=6))
        index = {"scale": jl.Parameter(0.8, lower=0, upper=3), "availability": curve}
        observations.append(jl.Count(f"{prefix}pups", ages=0, scale=2, region=region, error=jl.Normal()))
        observations.append(jl.Count(f"{prefix}nonpups", ages="1+", region=region, error=jl.Normal(), **index))
    return jl.Model(
        jl.Calibrated(jl.LifeTable(SURVIVAL, MATURITY, plus_group=True), by="fecundity"),
        observations,
        effects=impacts(scenario),
        initial=jl.Initial(jl.Parameter(name="females"), ages="1+"),
        density=[jl.DensityDependence(resilience=0.22, compensation=2.39, counted_weights=MATURITY)],
        regions=regions,
        first_year=1945,
        name=f"scenario {scenario}",
    )


def surveys(path: Path | None) -> pd.DataFrame:
    if path is not None:
        table = pd.read_csv(path).replace({"series": {"haulout_nonpups": "nonpups"}})
    else:
        wide = {name: pd.read_csv(DATA / f"steller_counts_{name.lower()}.csv") for name in ("CGOA", "WGOA", "EAI")}
        table = pd.concat(own.assign(region=name) for name, own in wide.items())
        table = table.melt(["region", "year"], ["pups", "nonpups"], "series", "count").dropna()
        table["sd"] = table["count"] * table.series.map({"pups": 0.1, "nonpups": 0.2})
    return table[table.year <= 2001]


def counts_of(table: pd.DataFrame) -> jl.Counts:
    names = jl.read_counts(table).series
    return jl.read_counts(table, sd=dict.fromkeys(names, "sd"))


def analyse(scenario: int, table: pd.DataFrame, draws: int) -> tuple[jl.Fit, jl.Posterior]:
    """The size is solved backwards from the pup count nearest to 1998.

    A sample that has not converged is redone, longer.
    """
    counts = counts_of(table)
    backwards = "pups", min(counts["pups"].years, key=lambda year: abs(year - 1998))
    posterior = jl.sample(model(scenario), counts, draws=draws, moves=6, backwards=backwards)
    if not posterior.converged:
        posterior = jl.sample(model(scenario), counts, draws=draws, moves=24, backwards=backwards, seed=1)
    return jl.fit(model(scenario), counts), posterior


def shared(table: pd.DataFrame) -> jl.Fit:
    return jl.fit(model(9, tuple(table.region.unique())), counts_of(table))


def figures(out: Output, results: dict[tuple[str, int], Any], summary: pd.DataFrame) -> None:
    regions = list(summary.region.unique())
    _, fits = plt.subplots(len(regions), 2, figsize=(9, 2.3 * len(regions)), layout="constrained", squeeze=False)
    _, paths = plt.subplots(len(regions), 3, figsize=(12, 2.3 * len(regions)), layout="constrained", squeeze=False)
    for i, region in enumerate(regions):
        own = summary[summary.region == region].set_index("scenario")
        by_aicc = own.aicc.idxmin()
        by_dic = own.dic.idxmin()
        jl.plot.fit(results[region, by_aicc][0], ["pups", "nonpups"], ax=fits[i])
        jl.plot.fit(results[region, by_dic][1], ["total", "pups", "nonpups"], ax=paths[i])
        for row, scenario in ((fits[i], by_aicc), (paths[i], by_dic)):
            for ax in row:
                ax.set(
                    title=f"{region}, scenario {scenario}: {ax.get_title().replace('total', 'females')}",
                    xlim=(1970, 2002),
                )
    out.figure("fits", fits)
    out.figure("trajectories", paths)
    for scenario in (2, 9):
        region = "WGOA" if "WGOA" in regions else regions[0]
        out.figure(f"posterior_{region}_{scenario}", jl.plot.posterior(results[region, scenario][1]))


def main() -> None:
    parser = arguments(__doc__, "fay_punt")
    parser.add_argument("counts", nargs="?", type=Path, help="a long table of counts by region")
    parser.add_argument("--draws", type=int, default=2048)
    options, began = parser.parse_args(), time.monotonic()
    out, table = Output(options.out), surveys(options.counts)
    print(__doc__)

    # Every model compiles once, and compiling runs best as one process a core.
    os.environ["JAXLESLIE_THREADS"] = "1"
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=10) as pool:
        together = pool.apply_async(shared, (table,))
        jobs = {
            (region, scenario): pool.apply_async(analyse, (scenario, own, options.draws))
            for scenario in sorted(SCENARIOS, key=lambda number: SCENARIOS[number].count(None))
            for region, own in table.groupby("region", sort=False)
        }
        results, joint = {}, together.get()
        for (region, scenario), job in jobs.items():
            results[region, scenario] = job.get()
            print(f"{region}, scenario {scenario}: {time.monotonic() - began:.0f} s", flush=True)

    paper = published("fay_punt_table_3").set_index(["criterion", "scenario"])
    rows = [
        {"region": region, "scenario": scenario, "k": fit.k, "n": fit.n, "nll": fit.nll, "fit": fit.status}
        | {"aicc": fit.aicc, "their_aicc": paper.get(region, {}).get(("AICc", scenario), np.nan)}
        | {"dic": posterior.dic, "their_dic": paper.get(region, {}).get(("DIC", scenario), np.nan)}
        | {"dic_plug_in": posterior.dic_plug_in, "rhat": posterior.rhat.max(), "ess": posterior.ess.min()}
        | {"sampled": posterior.converged}
        for (region, scenario), (fit, posterior) in sorted(results.items())
    ]
    summary, scores = pd.DataFrame(rows), ["aicc", "their_aicc", "dic", "their_dic", "dic_plug_in"]
    summary.loc[summary.fit != "converged", "aicc"] = np.nan
    summary.loc[~summary.sampled, ["dic", "dic_plug_in"]] = np.nan
    summary[scores] -= summary.groupby("region")[scores].transform("min")
    out.table("table_3", "Each criterion less the region's lowest, ours (where converged) beside theirs", summary, 2)
    chosen = summary.set_index("scenario").groupby("region")[scores[:4]].idxmin().reset_index()
    out.table("chosen", "The scenario chosen", chosen)
    print(f"\n{summary.sampled.sum()} of {len(summary)} posteriors converged", end="; ")
    print(f"largest R-hat {summary.rhat.max():.3f}, smallest effective size {summary.ess.min():.0f}.")

    apart = summary[summary.scenario == 9]
    nll, k = apart.nll.sum(), apart.k.sum()
    regional = {"impacts": "by region", "nll": nll, "k": k, "aicc": 2 * nll + 2 * k * joint.n / (joint.n - k - 1)}
    pooled = {"impacts": f"shared ({joint.status})", "nll": joint.nll, "k": joint.k, "aicc": joint.aicc}
    out.table("shared", "Scenario 9 (the paper's AICc: 299.93 by region, 1343.5 shared)", [regional, pooled], 2)
    figures(out, results, summary)
    print(f"\nFinished in {(time.monotonic() - began) / 60:.1f} minutes.")


if __name__ == "__main__":
    main()
