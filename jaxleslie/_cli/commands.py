"""One function a command. Each imports only what it needs, to start quickly."""

import dataclasses
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

from jaxleslie._cli import inputs
from jaxleslie._cli.output import check_destination, finish, records
from jaxleslie._errors import InputError, choose
from jaxleslie._estimation.central_intervals import check_level
from jaxleslie._model_files.load import load
from jaxleslie._search.grid import grid as run_grid
from jaxleslie._text import text_table
from jaxleslie._uncertainty.fit import Fit


def _fit_summary(result: Fit, columns: Any = None, warnings: Any = None) -> dict[str, Any]:
    names = "nll", "aicc", "aic", "bic", "k", "n", "converged", "status", "sound", "unidentifiable", "series_sd"
    about = {
        "model": result.model.name,
        "life_table": result.model.life_table.name,
        "breakpoints": result.model.breakpoints,
    }
    table = dict(result._columns()) | dict(columns or {})
    listed = {"warnings": result.warnings if warnings is None else warnings, "parameters": list(records(table))}
    return about | {name: getattr(result, name) for name in names} | listed


def fit(arguments: Namespace) -> None:
    check_destination(arguments)
    check_level(arguments.level)
    method, result = arguments.intervals or "wald", inputs.fitted(arguments)
    with inputs.cluster(arguments) as client:
        options = {"replicates": arguments.replicates, "seed": arguments.seed, "client": client, "progress": True}
        intervals = result.confint(method=method, level=arguments.level, **options)
    result, plain = intervals.fit, (method, arguments.level) == ("wald", 0.95)
    if method == "profile" and arguments.out is not None and result.converged and not result.searched.all():
        intervals = dataclasses.replace(result.profile(level=arguments.level), warnings=intervals.warnings)
        result = intervals.fit

    def text() -> str:
        return repr(result) if plain else "\n".join([*result._heading(), "", repr(intervals)])

    def summary() -> dict[str, Any]:
        columns = {key: own for key, own in intervals.columns.items() if key != "se"}
        warnings = list(dict.fromkeys([*result.warnings, *intervals.warnings]))
        return _fit_summary(result, columns, warnings) | {"intervals": method, "level": arguments.level}

    finish(arguments, text, summary, result, *[intervals] * (not plain))


def grid(arguments: Namespace) -> None:
    check_destination(arguments)
    loaded = [load(source, arguments.data, **inputs.reading(arguments)) for source in arguments.model]
    checkpoint = None
    if len(loaded) > 1:
        from jaxleslie._search.ranking import check_same_data

        check_same_data({source: counts for source, (_, counts) in zip(arguments.model, loaded, strict=True)})
        if any(repr(own._columns()) != repr(loaded[0][1]._columns()) for _, own in loaded):
            raise InputError(
                "The model files give the counts different errors (sd or cv). Fit them apart, "
                "and use `compare` in Python."
            )
    if arguments.out is not None:
        from jaxleslie._storage.saved import Checkpoint

        checkpoint = Checkpoint(arguments.out / "checkpoint")
    tables = None if arguments.life_table is None else [name.strip() for name in arguments.life_table.split(",")]
    settings = {name: getattr(arguments, name) for name in ("starts", "iterations", "seed", "chunk")}
    with inputs.cluster(arguments) as client:
        searched = {"life_table": tables, "breakpoints": inputs.searched_breakpoints(arguments)}
        result = run_grid(
            [model for model, _ in loaded],
            loaded[0][1],
            **searched,
            **settings,
            checkpoint=checkpoint,
            client=client,
            progress=True,
        )

    def summary() -> dict[str, Any]:
        columns = result._ranked(slice(None)) | {"breakpoints": result.breakpoints, "converged": result.converged}
        flags = {"identifiable": result.identifiable, "at_bound": result.at_bound}
        return {
            "n": result.n,
            "dropped": result.dropped,
            "warnings": result.warnings,
            "models": records(columns | flags),
        }

    finish(arguments, partial(repr, result), summary, result)


def check(arguments: Namespace) -> None:
    from jaxleslie._checks import refits, simulated_searches

    check_destination(arguments)
    normal = {"seed": arguments.seed, "progress": True}
    found: list[tuple[str, Any]] = []
    with inputs.cluster(arguments) as client:
        simulated = normal | {"client": client, "replicates": arguments.replicates}

        def recovery() -> list[Any]:
            if result.model.candidates.breakpoints is None and not result.model.candidates.searched_tables:
                raise InputError("the model file has no [grid] of candidates.")
            ranked = run_grid(result.model, result.counts, client=client, **normal)
            return [simulated_searches.model_recovery(ranked, **simulated | {"replicates": arguments.replicates // 10})]

        checks: dict[str, Callable[[], list[Any]]] = {
            "jitter": lambda: [refits.jitter(result, seed=arguments.seed)],
            "profiles": lambda: [result.profile()],
            "retrospective": lambda: [refits.retrospective(result, peels=arguments.peels)],
            "bootstrap": lambda: [result.confint(method="bootstrap", **simulated)],
            "calibrated": lambda: [result.confint(method="calibrated", **simulated)],
            "breakpoints": lambda: [
                simulated_searches.breakpoint_test(result, year, **simulated) for year in result.model.breakpoints
            ],
            "recovery": recovery,
        }
        for name in filter(None, arguments.skip.split(",")):
            choose(name.strip(), checks, "check")
            checks[name.strip()] = list
        if arguments.peels < 1 or arguments.replicates < 39:
            raise InputError("--peels must be 1 or more, and --replicates 39 or more.")
        result, unrun = inputs.fitted(arguments), []
        for name, run in checks.items():
            try:
                found += [(name, own) for own in run()]
            except InputError as error:
                unrun.append(f"Not checked ({name}): {error}")
            result = getattr(found[-1][1], "fit", result) if found else result

    result = dataclasses.replace(result, notes=(*result.notes, *unrun))
    warnings = list(dict.fromkeys([*result.warnings, *(text for _, own in found for text in own.warnings)]))

    def text() -> str:
        tables = [repr(dataclasses.replace(own, warnings=())) for _, own in found]
        return "\n\n".join(
            ["\n".join(result._heading()), *tables, "\n".join(f"Warning: {own}" for own in warnings) or "No warnings."]
        )

    def summary() -> dict[str, Any]:
        checked = [
            {
                "check": name,
                "title": own._heading()[0],
                "summary": getattr(own, "summary", {}),
                "rows": list(records(own._columns())),
            }
            for name, own in found
        ]
        return _fit_summary(result, warnings=warnings) | {
            "residuals": list(records(result.residuals())),
            "checks": checked,
        }

    finish(arguments, text, summary, result, *(own for _, own in found))


def forecast(arguments: Namespace) -> None:
    from jaxleslie._bayes.posterior import Posterior
    from jaxleslie._forecast.forecast import forecast as run

    check_destination(arguments)
    extra, fitted = inputs.scenarios(arguments), inputs.fitted(arguments, (Fit, Posterior))
    options = {name: getattr(arguments, name) for name in ("ages", "threshold", "demographic", "draws", "seed")}
    result = run(fitted, arguments.years, scenarios=fitted.model.candidates.futures() | extra, **options)

    def summary() -> dict[str, Any]:
        return {
            "model": fitted.model.name,
            "threshold": result.threshold,
            "warnings": result.warnings,
            "forecast": records(result._columns()),
        }

    finish(arguments, lambda: f"{fitted._heading()[0]}\n{result!r}", summary, fitted, result)


def sample(arguments: Namespace) -> None:
    from jaxleslie._bayes.posterior import sample as run

    check_destination(arguments)
    model, counts, options = inputs.one_model(arguments)
    options |= {name: own for name in ("method", "draws", "proposals") if (own := getattr(arguments, name)) is not None}
    if arguments.backwards is not None:
        series, _, year = arguments.backwards.rpartition(":")
        if arguments.backwards != "none" and not (series and year.isdigit()):
            raise InputError(f"--backwards takes SERIES:YEAR, like pups:1998, or none; not {arguments.backwards!r}.")
        options["backwards"] = (series, int(year)) if series else None
    result = run(model, counts, seed=arguments.seed, progress=True, **options)

    def summary() -> dict[str, Any]:
        names = "converged", "dic", "p_d", "dic_plug_in", "method", "figures", "warnings"
        return (
            {"model": model.name}
            | {name: getattr(result, name) for name in names}
            | {"parameters": records(result._columns())}
        )

    finish(arguments, lambda: f"{model.name}\n{result!r}", summary, result)


def analyze(arguments: Namespace) -> None:
    from jaxleslie._demography.analysis import analyze as run
    from jaxleslie._tables.matrices import matrix_cells
    from jaxleslie._tables.sheet import Options

    check_destination(arguments)
    options = Options(**inputs.reading(arguments))
    matrix, labels = matrix_cells(arguments.matrix, options)
    result = run(matrix, labels=labels, fertility=arguments.fertility and matrix_cells(arguments.fertility, options)[0])

    def text() -> str:
        parts = [repr(dataclasses.replace(result, warnings=()))]
        for name in ("sensitivity", "elasticity") if len(matrix) <= 12 else ():
            columns = {
                f"{label}{' ' * result.labels[:j].count(label)}": getattr(result, name)[:, j]
                for j, label in enumerate(result.labels)
            }
            parts.append(text_table({f"{name} (to \\ from)": result.labels} | columns))
        return "\n\n".join([*parts, *(f"Warning: {own}" for own in result.warnings)])

    finish(arguments, text, lambda: {name: own for name, own in vars(result).items() if name != "vital_rates"}, result)


def init(arguments: Namespace) -> None:
    from jaxleslie._files import write_atomically
    from jaxleslie._model_files.first_model import first_model

    target = arguments.out / "model.toml" if arguments.out.is_dir() else arguments.out
    if target.exists():
        raise InputError(f"{target} already exists. Choose another name with --out.")
    text, guesses = first_model(
        arguments.life_table, arguments.counts, target, arguments.census, inputs.reading(arguments)
    )
    write_atomically(target, text.encode())
    print(f"Wrote {target}. It assumes the following; edit the lines marked CHECK where that is wrong.")
    print(*(f"  - {guess}" for guess in guesses), f"Next: jaxleslie grid {target} --out results", sep="\n")
