"""The study of Holmes, Fritz, York and Sweeney (2007), with our results beside the published ones."""

import re

import numpy as np
import pandas as pd
from common import DATA, ROOT, Output, arguments, published

import jaxleslie as jl

RATES, KEYS = ("juvenile", "birth", "adult"), ["life_table", "breakpoints"]
# Their Table 3, period by period: estimate, lower limit, upper limit.
TABLE_3 = {
    "juvenile": [(0.42, 0.38, 0.50), (0.73, 0.68, 0.80), (0.57, 0.53, 0.61), (0.94, 0.89, 1.04)],
    "birth": [(0.87, 0.82, 0.91), (0.76, 0.72, 0.80), (0.70, 0.67, 0.73), (0.64, 0.61, 0.67)],
    "adult": [(0.90, 0.88, 0.92), (0.93, 0.91, 0.95), (1.00, 0.98, 1.02), (1.07, 1.05, 1.08)],
}


def ranking(grid: jl.Grid) -> pd.DataFrame:
    """Each model, with the factors of its last period."""
    table, last = grid.table(), [len(years) for years in grid.breakpoints]
    factors = {rate: [grid.estimates[f"{rate}[#{n}]"][row] for row, n in enumerate(last)] for rate in RATES}
    return table[[*KEYS, "k", "nll", "delta_aicc"]].assign(**factors)


def main_result(out: Output, model: jl.Model, counts: jl.Counts) -> jl.Fit:
    grid, paper = jl.grid(model, counts), published("holmes_table_d").rename(columns={"matrix": "life_table"})
    both = ranking(grid).merge(paper[[*KEYS, "delta_aicc"]], on=KEYS, suffixes=("", "_published"))
    out.table("models", "The 36 models, with their last period's factors (Table D1)", both)
    print(f"Rank correlation of delta AICc: {both.delta_aicc.rank().corr(both.delta_aicc_published.rank()):.3f}")

    best = grid.best
    profile, calibrated = (best.confint(RATES, method=method).table() for method in ("profile", "calibrated"))
    table = profile[["name", "estimate", "lower", "upper"]].join(
        calibrated[["lower", "upper"]].add_prefix("calibrated_")
    )
    table[["published", "published_lower", "published_upper"]] = np.concatenate([TABLE_3[rate] for rate in RATES])
    out.table("table_3", "The best model, with 95% profile and calibrated limits (Table 3)", table)
    census = best.project([1976, 2004])
    shares = census.total("1-3") / census.total("1+")
    names = ["female pups in 1976", "juvenile share of non-pups, 1976", "juvenile share of non-pups, 2004"]
    ours = [best.parameters["initial_pups"], *shares]
    out.table("population", "The population", {"quantity": names, "ours": ours, "published": [9520, 0.34, 0.24]})
    out.figure("fit", jl.plot.fit(best))
    out.figure("rates", jl.plot.rates(best))
    out.figure("averaged_rates", jl.plot.rates(grid))
    out.figure("aicc", jl.plot.ranking(grid))
    out.figure("surface", jl.plot.surface(best.surface("juvenile[1997]", "adult[1997]")))
    return best


def sensitivity(out: Output, model: jl.Model, counts: jl.Counts, best: jl.Fit) -> None:
    counts_only = model.replace(observations=model.observations[:2])
    grid = jl.grid(counts_only, counts)
    table = out.table("without_ratio", "Without J/T (published: first-year survival near 100% in all)", ranking(grid))
    first_year = table.juvenile * [grid.models[i].life_table.survival[0] for i in grid.source]
    print(f"First-year survival in the last period is above 0.99 in {(first_year > 0.99).sum()} of 36 models.")
    values = {"x_values": np.linspace(0.6, 1.24, 25), "y_values": np.linspace(0.9, 1.075, 25)}
    surface = jl.fit(counts_only, counts).surface("juvenile[1997]", "adult[1997]", **values)
    out.figure("surface_without_ratio", jl.plot.surface(surface))
    nearest = np.abs(surface.x - 0.935).argmin()
    print(
        f"Without J/T, juvenile[1997] = 0.93 costs a deviance of {surface.deviance[nearest].min():.1f} (published: 50)."
    )

    nonpups, pups, ratio = model.observations
    fixed = [
        jl.Count(nonpups.name, ages="1+", scale=nonpups.scale, error=jl.LogNormal(best.series_sd[nonpups.name])),
        jl.Count(pups.name, ages=0, scale=pups.scale, error=jl.LogNormal(best.series_sd[pups.name])),
        jl.Ratio(
            ratio.name,
            ages="1-3",
            other_ages="4+",
            scale=0.8,
            weight=ratio.weight,
            error=jl.Normal(best.series_sd[ratio.name]),
        ),
    ]
    table = ranking(jl.grid(model.replace(observations=fixed), counts))
    out.table("fixed_variances", "Variances fixed at the best model's", table)
    nearest = table.delta_aicc[table.breakpoints.str.count(" ") == 2].min()
    print(f"The best model with no change in the early 1990s has delta AICc {nearest:.1f} (published: far above 10).")

    rows = []
    for data, own in (("with J/T", model), ("without J/T", counts_only)):
        for name in ("HFYS", "WT2006"):
            for capped in (False, True):
                fit = jl.fit((own.set("adult", upper=1) if capped else own).replace(life_table=name), counts)
                last = {rate: fit.parameters[f"{rate}[1997]"] for rate in RATES}
                rows.append({"data": data, "life_table": name, "capped": capped, "nll": fit.nll} | last)
    out.table("capped", "Adult survival capped at its level before the decline (published: births then recover)", rows)


def supplement(out: Output, model: jl.Model) -> None:
    """Sets I, II and IV change rates from the first year, where the initial size is confounded with them.

    The supplement's K suggests that it fixed that size, at a value it does not give. Here it is estimated.
    """
    counts = jl.read_counts(ROOT / "experiments" / "published" / "holmes_supplement_counts_cgoa.csv")
    sets = {
        "I": [1976, 1988, 1997],
        "II": [1976, 1987, 1997],
        "III": [1983, 1988, 1992, 1997],
        "IV": [1976, 1988, 1992, 1997],
    }
    fits = {}
    for letter, name in {"A": "CP1982", "B": "Y1994", "C": "HFYS"}.items():
        table = model.candidates.life_tables[name]
        table = jl.Calibrated(jl.LifeTable(table.survival, table.fecundity, name=name), by="juvenile")
        fits |= {
            f"{letter}-{key}": jl.fit(model.replace(life_table=table, breakpoints=own), counts)
            for key, own in sets.items()
        }
    table = jl.compare(fits).table()[["model", "k", "status", "delta_aicc"]]
    table["last_birth"] = [fits[name].parameters["birth[1997]"] for name in table.model]
    paper = published("holmes_supplement_table_5")
    paper = paper.assign(last_birth=paper.birth_4.fillna(paper.birth_3))[["model", "k", "delta_aicc", "last_birth"]]
    out.table(
        "supplement", "The earlier supplement's 12 models", table.merge(paper, on="model", suffixes=("", "_published"))
    )


def other_regions(out: Output) -> None:
    rows = []
    for region in ("wgoa", "eai"):
        best = jl.grid(*jl.load("holmes", DATA / f"steller_counts_{region}.csv")).best
        last = {re.sub(r"\[.*", "", name): value for name, value in best.parameters.items() if "[" in name}
        about = {"region": region, "life_table": best.model.life_table.name, "breakpoints": best.model.breakpoints}
        rows.append(about | {"n": best.n, "nll": best.nll, "sound": best.sound} | last)
        out.figure(f"fit_{region}", jl.plot.fit(best))
    out.table(
        "regions", "The best of the 36 models for two other regions (the paper shows their counts, but fits none)", rows
    )


if __name__ == "__main__":
    output, (holmes, data) = Output(arguments(__doc__, "holmes").parse_args().out), jl.load("holmes")
    sensitivity(output, holmes, data, main_result(output, holmes, data))
    supplement(output, holmes)
    other_regions(output)
