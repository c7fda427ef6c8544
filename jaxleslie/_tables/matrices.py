"""Square projection matrices, with or without labels."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxleslie._errors import InputError
from jaxleslie._tables.cells import read_cells
from jaxleslie._tables.numerals import is_gap, is_number, marks_shown, readings
from jaxleslie._tables.sheet import SUMMARIES, Options, Sheet, fold
from jaxleslie._text import frame

if TYPE_CHECKING:
    import pandas as pd

Rows = list[tuple[int, list[Any]]]


def _counting(labels: list[Any]) -> bool:
    """Whether these are stage numbers, such as 0, 1, 2, and not rates."""
    values = [readings(cell).get(".", np.nan) for cell in labels]
    return values[0] in (0, 1) and bool(np.all(np.diff(values) == 1)) and not any("." in str(cell) for cell in labels)


def _by_name(header: list[Any], rows: Rows) -> tuple[Rows, list[str]] | None:
    """If some column repeats the header's names, the entries that they pick out, in the header's order."""
    names = [fold(cell) for cell in header]
    for j in range(len(header)):
        own = {fold(row[j]): (number, row) for number, row in rows if not is_number(row[j])}
        columns = [i for i, name in enumerate(names) if name in own and i != j]
        others = [i for i in range(len(header)) if i != j and i not in columns and names[i] not in SUMMARIES]
        complete = len(own) == len(rows) == len(columns) == len({names[i] for i in columns})
        if complete and not any(is_number(row[i]) for i in others for _, row in rows):
            ordered = [own[names[i]] for i in columns]
            if ordered != rows:
                first = header[columns[0]]
                warnings.warn(
                    f"Rows and columns are in different orders; {first!r} is taken as the first stage.", stacklevel=4
                )
            return [(number, [row[i] for i in columns]) for number, row in ordered], [str(header[i]) for i in columns]
    return None


def _by_position(header: list[Any], rows: Rows) -> tuple[Rows, list[str] | None]:
    """The entries, less any first row or column of labels."""
    used = [j for j in range(len(rows[0][1])) if any(row[j] != "" for _, row in rows)]
    rows, width = [(number, [row[j] for j in used]) for number, row in rows], len(used)
    top, side = rows[0][1], [row[0] for _, row in rows]
    words = width > 1 and not is_number(side[0]) and not any(is_number(cell) or is_gap(cell) for cell in side[1:])
    cornered = len(rows) == width > 1 and not is_number(top[0]) and (words or _counting(side[1:]))
    if (cornered and _counting(top[1:])) or (len(rows) == width + 1 and _counting(top)):
        header, rows, side = top, rows[1:], side[1:]
    if width == len(rows) + 1 and (words or _counting(side)):
        return [(number, row[1:]) for number, row in rows], [str(cell) for cell in side]
    names = [str(cell) for cell in header if cell != ""]
    return rows, names if len(names) == width else None


def matrix_cells(source: Any, options: Options) -> tuple[np.ndarray, list[str] | None]:
    """A square matrix, and its stage names if it has any."""
    tables = read_cells(source, options.sheet, options.encoding)
    if len(tables) > 1:
        raise InputError(f"{source} has several sheets. Choose one with `sheet`.")
    (cells,) = tables
    rows = [(number, row) for number, row in cells.rows if not str(row[0]).startswith("#")]
    numeric = [i for i, (_, row) in enumerate(rows) if any(map(is_number, row)) and fold(row[0]) not in SUMMARIES]
    if not numeric:
        raise InputError(f"{cells.source} holds no numbers.")
    header, rows = rows[numeric[0] - 1][1] if numeric[0] else [], rows[numeric[0] : numeric[-1] + 1]
    width = max(len(row) for _, row in rows)
    rows = [(number, [*row, *[""] * (width - len(row))]) for number, row in rows]

    # R writes no corner cell above the row names.
    named = _by_name([""] * (width - len(header)) + header[:width], rows) if len(header) >= width - 1 else None
    rows, labels = named or _by_position(header, rows)
    if len(rows) != len(rows[0][1]):
        raise InputError(
            f"{cells.source} has {len(rows)} rows and {len(rows[0][1])} columns of numbers; "
            "a projection matrix is square."
        )
    marks, columns = marks_shown(cell for _, row in rows for cell in row), []
    sheet = Sheet(cells, labels or [str(j + 1) for j in range(len(rows))], rows, 0, marks, options.decimal)
    for j in range(len(rows)):
        columns.append(sheet.numbers(j))
        sheet.refuse(j, ~(columns[-1] >= 0), "must be a number, 0 or more. Write 0 for no transition.")
    sheet.note_guess(labels or ())
    return np.column_stack(columns), labels


def read_matrix(source: Any, **options: Any) -> "pd.DataFrame":
    """Read a square projection matrix, with or without labels. Columns are "from", and rows "to"."""
    matrix, labels = matrix_cells(source, Options(**options))
    labels = labels or [str(i + 1) for i in range(len(matrix))]
    return frame({str(j): column for j, column in enumerate(matrix.T)}).set_axis(labels).set_axis(labels, axis=1)
