"""The linked-rate study of Battaile and Trites (2013), with our results beside their Tables 2-7 and Figure 2.

Their seal counts are not to be had. Without a counts file the seals are fitted to simulated counts,
which show that the models work, and nothing about the animals.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from common import Output, arguments, published

import jaxleslie as jl

# Table 4: AICc with and without J/T.
TABLE_4 = {
    "RSSL": (-177.40, -121.32),
    "HFYS": (-183.21, -100.81),
    "WT2006": (-169.11, -98.99),
    "CP1982": (-176.77, -97.95),
    "RSSL increasing": (-194.37, -138.13),
    "HFYS increasing": (-185.41, -89.91),
}
# Table 7, as estimate, lower and upper limit for each period; NaN stands for their "limit of biological realism".
# The two RSSL blocks are swapped from the print, as its own percentage columns show they must be.
TABLE_7 = {
    ("RSSL", True): {
        "juvenile": "0.5423 0.476 0.613 0.7481 0.692 0.805 0.8084 0.755 0.861 0.9999 0.977 nan",
        "shift": "-0.5492 -0.563 -0.535 -0.5558 -0.578 -0.534 -0.5680 -0.586 -0.549 -0.5812 -0.593 -0.570",
    },
    ("RSSL", False): {
        "juvenile": "0.5475 0.471 0.621 0.7213 0.659 0.783 0.8168 0.763 0.870 0.9999 0.977 nan",
        "shift": "-0.5502 -0.564 -0.536 -0.5569 -0.580 -0.533 -0.5721 -0.591 -0.552 -0.5803 -0.593 -0.568",
    },
    ("HFYS", False): {
        "juvenile": "0.6098 0.471 0.730 0.7871 0.654 0.888 0.8471 0.642 0.949 1.125 0.930 nan",
        "birth": "0.8908 0.816 0.980 0.7951 0.683 0.927 0.7882 0.666 0.915 0.7695 0.637 0.876",
        "adult": "0.8947 0.862 0.928 0.9161 0.875 0.960 0.9667 0.921 1.038 0.9776 0.945 nan",
    },
    ("CP1982", True): {
        "juvenile": "0.5456 0.362 0.718 0.8177 0.602 0.995 0.6709 0.465 0.860 0.9727 0.717 1.182",
        "birth": "0.8949 0.798 1.012 0.8094 0.664 1.018 0.709 0.594 0.857 0.626 0.508 0.781",
        "adult": "0.8952 0.846 0.937 0.8987 0.833 0.948 0.983 0.924 1.025 1.035 0.953 1.102",
    },
    ("WT2006", True): {
        "juvenile": "0.6204 0.525 0.733 0.8312 0.719 0.949 0.7379 0.615 0.878 0.9992 0.855 1.148",
        "birth": "0.9144 0.814 1.035 0.8238 0.694 1.007 0.7003 0.589 0.861 0.6344 0.532 0.788",
        "adult": "0.8748 0.838 0.906 0.9098 0.858 0.952 0.9908 0.927 1.044 1.0448 0.967 nan",
    },
}
# Tables 5 and 6: the juvenile factors, the adult factors and the initial female pups; then Table 3's d.
SEALS = {
    "fur_seal": ([0.8525, 0.85, 0.6771, 0.9713, 1.0408, 1.0167, 132_000], 1.0091),
    "harbor_seal": ([0.5857, 1.7081, 1.1894, 0.8334, 0.7775, 1.1014, 1014], 1.0080),
}


def matrices(out: Output, linked: jl.Model, holmes: jl.Model) -> None:
    paper, raw, ages = published("battaile_table_2"), linked.life_table.table, np.arange(32)
    ours = {"survival_RSSL": np.append(np.nan, np.diag(raw.matrix(), -1))}
    ours["fertility_RSSL"] = np.where(ages >= 3, raw.survival(ages) * raw.maturity(ages), 0)
    for name in ("CP1982", "WT2006", "HFYS"):
        table = holmes.candidates.life_tables[name]
        ours |= {f"survival_{name}": np.append(np.nan, table.survival[:-1]), f"fertility_{name}": table.fecundity}
    gaps = []
    for name, own in ours.items():
        gap = (paper[name] - own).abs()
        gaps.append({"column": name, "largest difference": gap.max(), "ages off by 0.0002": ages[gap > 2e-4].tolist()})
    out.table("table_2", "Table 2", gaps, 5)

    matrix, shown = np.asarray(linked.life_table.matrix()), [3, 4, 5, 6, 7, 8, 30]
    top = {"top row": matrix[0, shown], "published": [0.0179, 0.1099, 0.2977, 0.3693, 0.3734, 0.3676, 0.2960]}
    below = {
        "subdiagonal": np.diag(matrix, -1)[shown],
        "published ": [0.8905, 0.8772, 0.8661, 0.8566, 0.8483, np.nan, 0.7587],
    }
    out.table("figure_2", "Figure 2B", {"age": shown} | top | below, 4)
    tables = {"steller_rssl": (linked.life_table, 0.9783)} | {
        name: (jl.load(name)[0].life_table, d) for name, (_, d) in SEALS.items()
    }
    rows = [{"example": name, "d": float(table.adjustment()), "published": d} for name, (table, d) in tables.items()]
    out.table(
        "table_3", "Table 3's adjustment (its curves are our inputs: the data behind them are not printed)", rows, 4
    )


def steller_models(linked: jl.Model, holmes: jl.Model) -> dict[str, jl.Model]:
    juvenile, *others = holmes.effects
    uniform = holmes.replace(effects=[jl.Steps("juvenile", "survival", ages="0-2", factor=juvenile.factor), *others])
    models = {"RSSL": linked} | {name: uniform.replace(life_table=name) for name in ("HFYS", "WT2006", "CP1982")}
    models["RSSL increasing"] = linked.replace(life_table=linked.life_table.table)
    models["HFYS increasing"] = uniform.replace(life_table=jl.Calibrated(holmes.life_table, 1.004, by="juvenile"))
    return models


def steller(out: Output, models: dict[str, jl.Model], counts: jl.Counts) -> None:
    jacobian, ranks, limits = sum(np.log(counts[name].values).sum() for name in ("pups", "nonpups")), [], []
    for ratio in (True, False):
        for name, model in models.items():
            fit = jl.fit(model.replace(observations=model.observations[: 2 + ratio]), counts)
            theirs = fit.aicc - 2 * jacobian - fit.n * np.log(2 * np.pi)
            ranks.append(
                {
                    "model": name,
                    "J/T": ratio,
                    "k": fit.k,
                    "aicc": fit.aicc,
                    "on their scale": theirs,
                    "published": TABLE_4[name][not ratio],
                }
            )
            if ratio and name in ("RSSL", "HFYS", "RSSL increasing"):
                out.figure(f"fit_{name.replace(' ', '_')}", jl.plot.fit(fit))
            for effect, printed in TABLE_7.get((name, ratio), {}).items():
                table = fit.confint(effect, method="profile").table()
                values = table[["estimate", "lower", "upper"]].to_numpy()
                if effect == "shift":
                    values = (-0.6429 - values)[:, [0, 2, 1]]
                elif name == "RSSL":
                    values = 0.8888 * values
                own = pd.DataFrame(values, columns=["estimate", "lower", "upper"])
                own["limit"] = np.where(
                    table.upper_status == "bound",
                    "survival of 1",
                    np.where(table.lower_status == "bound", "lower bound", ""),
                )
                own[["published", "their_lower", "their_upper"]] = np.array(printed.split(), float).reshape(4, 3)
                limits.append(
                    pd.DataFrame({"model": name, "J/T": ratio, "name": table.name.str.replace("shift", "m0")}).join(own)
                )
    out.table("table_4", "Table 4 (their AICc leaves out constants, and they had one more count)", ranks, 2)
    out.table("table_7", "Table 7, with 95% profile limits (RSSL's juvenile factor is times 0.8888)", pd.concat(limits))


def seal(out: Output, name: str, data: Path | None) -> None:
    model, counts = jl.load(name, data)
    adult = jl.Steps("adult", "survival", ages="2+", factor=jl.Parameter(lower=0.01))
    unlinked = model.replace(
        effects=[model.effects[0], adult, jl.Steps("birth", "fecundity", factor=jl.Parameter(upper=3))]
    )
    fit, printed = jl.fit(model, counts), SEALS[name][0]
    table = fit.confint(method="profile").table().assign(published=printed)
    out.table(name, f"{model.name}, beside Table {5 if name == 'fur_seal' else 6}", table, 4)
    print(*fit.warnings, sep="\n")
    print(f"AICc of the unlinked model less the linked: {jl.fit(unlinked, counts).aicc - fit.aicc:.2f}")
    out.figure(f"fit_{name}", jl.plot.fit(fit))
    if data is not None:
        ((series, predicted),) = model.with_values(dict(zip(fit.names, printed, strict=True))).predict(counts).items()
        error = np.sqrt(np.mean(np.log(counts[series].values / predicted) ** 2))
        print(f"RMS log error: {error:.3f} with the published values, and {fit.series_sd[series]:.3f} with ours.")


if __name__ == "__main__":
    parser = arguments(__doc__, "battaile_trites")
    parser.add_argument("--fur-seal", type=Path, help="counts with columns year and pups_thousands")
    parser.add_argument("--harbor-seal", type=Path, help="counts with columns year and nonpups")
    options = parser.parse_args()
    output, (rssl, sea_lions), unlinked_sea_lions = Output(options.out), jl.load("steller_rssl"), jl.load("holmes")[0]
    matrices(output, rssl, unlinked_sea_lions)
    steller(output, steller_models(rssl, unlinked_sea_lions), sea_lions)
    seal(output, "fur_seal", options.fur_seal)
    seal(output, "harbor_seal", options.harbor_seal)
