"""`jaxleslie changes`: did rates change for good, when, and by how much?"""

from argparse import Namespace
from typing import Any

from jaxleslie._changes.changes import changes
from jaxleslie._cli import inputs
from jaxleslie._cli.commands import sites
from jaxleslie._cli.output import check_destination, finish, records
from jaxleslie._cli.terminal import wrapped
from jaxleslie._errors import InputError
from jaxleslie._model_files.load import load
from jaxleslie._report.answers import CHANGES_KEY, likely_years
from jaxleslie._text import text_table


def run(arguments: Namespace) -> None:
    check_destination(arguments)
    options: dict[str, Any] = inputs.searched(arguments) | {"priors": inputs.priors(arguments), "seed": arguments.seed}
    options |= {} if arguments.draws is None else {"draws": arguments.draws}
    if arguments.by is not None:
        return sites.run(arguments, {}, options)
    if arguments.scheduler is not None:
        raise InputError("--scheduler shares out the sites of --by. A single data set runs here.")
    model, counts = load(arguments.model, arguments.data, **inputs.reading(arguments))
    result = changes(model, counts, **options, progress=True)

    def text() -> str:
        parts = [text_table(result._columns()), wrapped(CHANGES_KEY)]
        if years := likely_years(result):
            parts.append(f"The chance of a change in each year, where it is 5% or more:\n{text_table(years)}")
        return "\n\n".join(parts)

    def summary() -> dict[str, Any]:
        names = "probability probability_error summary sound separable table_misfit life_tables priors warnings"
        tables = {"effects": result._columns()} | {
            name: getattr(result, name)() for name in ("years", "rates", "estimates", "candidates", "sensitivity")
        }
        return (
            {"model": model.name}
            | {name: getattr(result, name) for name in names.split()}
            | {name: records(table) for name, table in tables.items()}
        )

    finish(arguments, text, summary, result)
