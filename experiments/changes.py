"""How often `changes` is right, and how fast it is.

simulated  false alarms, power and coverage on simulated data; an interrupted run resumes
timing     seconds for a tutorial-sized data set, and for the Holmes counts with up to 5 breakpoints
holmes     whether the decline in births survives yearly noise
evidence   the odds between a few candidates, beside those from direct integration
"""

import argparse
import time
import zlib

import changes_evidence
import changes_simulated as simulated
import jax
import numpy as np
import pandas as pd
from common import Output, arguments

import jaxleslie as jl

EVERY_YEAR = jl.Placements(1977, 2003, up_to=5)


def trial(case: simulated.Case, number: int, seed: int) -> dict[str, object]:
    """One simulated data set, analysed with every default. Results that warn count too, so as not to flatter."""
    truth = simulated.simulate(case, np.random.default_rng([seed, zlib.crc32(case.name.encode()), number]))
    began = time.process_time()
    result = jl.changes(case.design.model(), truth.counts)
    seconds = time.process_time() - began
    last = result.rates().query("quantity == 'survival'").iloc[-1]
    covered = ratio = np.nan
    if number % 8 < 4:  # a forecast takes half as long again, so only half the data sets get one
        ahead = jl.forecast(result, simulated.AHEAD).table().iloc[-1]
        covered, ratio = float(ahead.lower <= truth.future <= ahead.upper), ahead.upper / ahead.lower
    return {
        "case": case.name,
        "number": number,
        "probability": result.probability,
        "covered": last.lower <= truth.factor <= last.upper,
        "width": last.upper - last.lower,
        "forecast covered": covered,
        "forecast ratio": ratio,
        "detectable": result.table().detectable[0],
        "table misfit": result.table_misfit,
        "sound": result.sound,
        "cpu seconds": seconds,
    }


def run_simulated(options: argparse.Namespace, out: Output) -> None:
    jax.config.update("jax_compilation_cache_dir", str(out.folder / "compiled"))  # each forecast compiles alike
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    path = out.folder / f"simulated_trials_{options.seed}.csv"
    rows = pd.read_csv(path).to_dict("records") if path.exists() else []
    done = {(row["case"], row["number"]): row for row in rows}

    def record(case: simulated.Case, number: int) -> None:
        if (case.name, number) not in done:
            done[case.name, number] = row = trial(case, number, options.seed)
            pd.DataFrame([row]).to_csv(path, mode="a", header=not path.exists(), index=False)

    for number in range(options.datasets):
        for case in simulated.MAIN + simulated.BROKEN * (number % 2 == 0) + simulated.OTHER_DESIGNS * (number % 4 == 0):
            record(case, number)
        if number % 4 == 0:
            record(simulated.just_detectable(done["noisy", number]["detectable"]), number)

    trials = pd.DataFrame([row for row in done.values() if row["number"] < options.datasets])
    main = trials[trials.case.isin([case.name for case in simulated.MAIN])]
    summary = [
        {
            "case": name,
            "data sets": len(own),
            "P > 0.5 (%)": 100 * (own.probability > 0.5).mean(),
            "P > 0.95 (%)": 100 * (own.probability > 0.95).mean(),
            "factor covered (%)": 100 * own.covered.mean(),
            "median width": own.width.median(),
            "forecast covered (%)": 100 * own["forecast covered"].mean(),
            "forecast upper / lower": own["forecast ratio"].median(),
            "table misfit (%)": 100 * own["table misfit"].mean(),
            "not sound": int((~own.sound).sum()),
            "median cpu seconds": own["cpu seconds"].median(),
        }
        for name, own in [*trials.groupby("case", sort=False), ("the first five", main)]
    ]
    out.table("simulated", "Simulated data: 95% limits of the last survival factor, and of ten-year forecasts", summary)


def timed(name: str, *given: object, **options: object) -> dict[str, object]:
    wall, cpu = time.perf_counter(), time.process_time()
    result = jl.changes(*given, **options)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    return {"task": name, "seconds": wall, "cpu seconds": cpu, "sound": result.sound}


def run_timing(options: argparse.Namespace, out: Output) -> None:
    jax.config.update("jax_enable_compilation_cache", False)
    rng, model = np.random.default_rng(options.seed), simulated.TUTORIAL.model()
    each = [timed("", model, simulated.simulate(case, rng).counts) for case in (simulated.MAIN[0], *simulated.MAIN * 4)]
    later = sorted(each[1:], key=lambda row: row["seconds"])
    rows = [
        each[0] | {"task": "tutorial-sized (simulated): the first, with compiling"},
        later[len(later) // 2] | {"task": f"the median of {len(later)} more"},
        later[-1] | {"task": "the slowest of those"},
        timed("Holmes, up to 5 breakpoints, with compiling", *jl.load("holmes"), breakpoints=EVERY_YEAR),
    ]
    out.table("timing", "Time taken", rows, 2)


def run_holmes(options: argparse.Namespace, out: Output) -> None:
    model, counts = jl.load("holmes")
    rows = []
    for name, priors in (("with noise", {}), ("without noise", {"noise": 0})):
        result = jl.changes(
            model, counts, breakpoints=EVERY_YEAR, priors=priors, draws=options.draws, seed=options.seed
        )
        print(f"\n# {name}\n{result}\nLife tables: {result.life_tables}")
        for level in (0.5, 0.8, 0.9, 0.95):
            births = result.rates(level=level).query("quantity == 'birth' and year == 2000").iloc[0]
            rows.append({"rates": name, "level": level} | births[["estimate", "lower", "upper"]].to_dict())
        if not priors:
            out.table("holmes_years", "Likely years of change", result.years().query("probability >= 0.25"))
            out.table("holmes_estimates", "Estimates", result.estimates())
            out.table("holmes_sensitivity", "Sensitivity to the priors", result.sensitivity())
            out.figure("holmes_fit", jl.plot.fit(result))
            out.figure("holmes_rates", jl.plot.rates(result))
        jl.save(result, out.folder / f"holmes {name}.npz", overwrite=True)
    out.table("holmes_births", "The lasting factor on births in 2000", rows)


def main() -> None:
    modes = {"simulated": run_simulated, "timing": run_timing, "holmes": run_holmes, "evidence": changes_evidence.run}
    parser = arguments(__doc__, "changes")
    parser.add_argument("mode", nargs="?", choices=modes, default="simulated")
    parser.add_argument("--datasets", type=int, default=200, help="in each main case; the others take a share")
    parser.add_argument("--draws", type=int, default=250, help="effective draws, for the Holmes counts")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    modes[options.mode](options, Output(options.out))


if __name__ == "__main__":
    main()
