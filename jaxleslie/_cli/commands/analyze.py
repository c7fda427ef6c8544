"""`jaxleslie analyze`: analyse a projection matrix."""

import dataclasses
from argparse import Namespace

from jaxleslie._cli import inputs
from jaxleslie._cli.output import check_destination, finish
from jaxleslie._demography.analysis import analyze
from jaxleslie._tables.matrices import matrix_cells
from jaxleslie._tables.sheet import Options
from jaxleslie._text import text_table


def run(arguments: Namespace) -> None:
    check_destination(arguments)
    options = Options(**inputs.reading(arguments))
    matrix, labels = matrix_cells(arguments.matrix, options)
    result = analyze(
        matrix, labels=labels, fertility=arguments.fertility and matrix_cells(arguments.fertility, options)[0]
    )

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
