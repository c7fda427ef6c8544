"""A table with a header, whose every complaint names the cell."""

import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxleslie._errors import InputError, choose, suggest
from jaxleslie._tables.cells import Cells, read_cells
from jaxleslie._tables.numerals import is_gap, is_number, marks_shown, readings, year_of

YEAR = ("year", "years", "yr", "survey year", "date", "survey date")
VARIABLE = ("series", "variable", "rate", "covariate")
VALUE = ("value", "count", "estimate")
SUMMARIES = ("total", "totals", "grandtotal", "sum", "mean", "average")


def fold(name: Any) -> str:
    """A name without case, spaces or punctuation."""
    text = unicodedata.normalize("NFKC", str(name)).casefold()
    return re.sub(r"[\W_]", "", text) or text


@dataclass(frozen=True)
class Options:
    """How to read a table: which `sheet`, the `decimal` mark, the `encoding`, and `where={column: value}` to keep
    some rows."""

    sheet: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    where: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            choose(self.decimal, ".,", "decimal mark")
        if not isinstance(self.where, Mapping | None):
            raise InputError(f"`where` takes {{column: value}}, not {self.where!r}.")


@dataclass(frozen=True)
class Sheet:
    """`key` is the column of years or ages. `marks` are the decimal marks that the whole table shows."""

    cells: Cells
    header: list[str]
    rows: list[tuple[int, list[Any]]]
    key: int
    marks: set[str]
    decimal: str | None

    def fail(self, row: int, column: int, problem: str) -> InputError:
        number, cells = self.rows[row]
        return InputError(
            f"{self.cells.source}, row {number}, column {self.header[column]!r}: {str(cells[column])!r:.60} {problem}"
        )

    def refuse(self, column: int, bad: np.ndarray, problem: str) -> None:
        """Raise for the first row that is `bad`."""
        if bad.any():
            raise self.fail(int(np.argmax(bad)), column, problem)

    def find(self, *names: str) -> int | None:
        """The column that has the first of `names` to be found. A unit in brackets after a name is allowed."""
        for name in names:
            for spelling in (str, fold, lambda text: fold(re.sub(r"\s*[(\[][^()\[\]]*[)\]]$", "", text))):
                found = [
                    i
                    for i, own in enumerate(self.header)
                    if own and spelling(own) == (name if spelling is str else fold(name))
                ]
                if len(found) > 1:
                    raise InputError(
                        f"{self.cells.source} has {len(found)} columns named {name!r}. Rename or remove all but one."
                    )
                if found:
                    return found[0]
        return None

    def column(self, name: str) -> int:
        found = self.find(name)
        if found is None:
            raise InputError(f"{self.cells.source} has no column {name!r}. {suggest(name, filter(None, self.header))}")
        return found

    def labels(self, column: int) -> list[str]:
        """The different texts in a column, in order.

        Spellings that differ only in case, spacing or a final mark are one.
        """
        found: dict[str, str] = {}
        for i, (_, row) in enumerate(self.rows):
            if row[column] == "":
                raise self.fail(i, column, "is empty. Every row needs a name here; unmerge or fill down the cells.")
            found.setdefault(_loose(row[column]), str(row[column]))
        return list(found.values())

    def where(self, column: int, value: Any) -> "Sheet":
        return replace(self, rows=[(number, row) for number, row in self.rows if _loose(row[column]) == _loose(value)])

    def numbers(self, column: int) -> Float[np.ndarray, " row"]:
        """A column's values, with NaN for gaps."""
        cells = [row[column] for _, row in self.rows]
        marks = {self.decimal} if self.decimal else marks_shown(cells) or self.marks
        if not marks and self.cells.delimiter == ",":
            marks = {"."}
        values = []
        for i, found in enumerate(map(readings, cells)):
            options = {value for mark, value in found.items() if mark in marks or not marks}
            if not options:
                cause = (
                    f"does not fit the decimal mark {self.decimal!r}."
                    if found
                    else "is not a number. Leave a gap empty, or write NA."
                )
                raise self.fail(i, column, cause)
            if len(options) > 1 and not is_gap(cells[i]):
                low, high = sorted(options)
                raise self.fail(
                    i,
                    column,
                    f'could be {low:g} or {high:g}. Remove thousands separators, or give `decimal` as "." or ",".',
                )
            values.append(options.pop())
        return np.array(values, float)

    def years(self) -> np.ndarray:
        years = [year_of(row[self.key]) for _, row in self.rows]
        if None in years:
            raise self.fail(
                years.index(None), self.key, "is not a year. Write a whole year, or a date with a four-digit year."
            )
        return np.array(years, int)

    def variables(self, *ignored: int | None) -> dict[str, tuple["Sheet", int]]:
        """Each variable's rows and column: a column each if the table is wide, some rows each if it is long."""
        naming, value = self.find(*VARIABLE), self.find(*VALUE)
        if naming is not None and value is not None and not all(is_number(row[naming]) for _, row in self.rows):
            return {label: (self.where(naming, label), value) for label in self.labels(naming)}
        own = [(name, i) for i, name in enumerate(self.header) if name and i not in (self.key, *ignored)]
        return {name: (self, i) for name, i in own}

    def pick(self, variables: Mapping[str, tuple["Sheet", int]], *names: str) -> tuple["Sheet", int] | None:
        """The first of `names` among `variables`, matched as columns are."""
        for name in names:
            found = replace(self, header=list(variables)).find(name)
            if found is not None:
                part, column = list(variables.values())[found]
                part.find(part.header[column])  # refuses a repeated column
                return part, column
        return None

    def require(self, variables: Mapping[str, tuple["Sheet", int]], *names: str) -> tuple["Sheet", int]:
        found = self.pick(variables, *names)
        if found is None:
            raise InputError(f"{self.cells.source} has no column {names[0]!r}. {suggest(names[0], variables)}")
        return found

    def note_guess(self, names: Iterable[str]) -> None:
        """Warn if names taken from the file depend on a guessed code page."""
        if self.cells.guessed and (odd := [name for name in names if not name.isascii()]):
            message = (
                f"{self.cells.source} is not UTF-8; as Windows-1252 it names {odd[0]!r}. "
                "If that is wrong, give `encoding`."
            )
            warnings.warn(message, stacklevel=4)


def _loose(cell: Any) -> str:
    text = unicodedata.normalize("NFKC", str(int(cell) if isinstance(cell, float) and cell % 1 == 0 else cell))
    return re.sub(r"[\s_]|[.*]+$", "", text).casefold()


def _turned(cells: Cells, top: int) -> Cells:
    """A table that runs across the page, turned to run down it. Row numbers then count its columns."""
    width = max(len(row) for _, row in cells.rows[top:])
    columns = zip(*([*row, *[""] * (width - len(row))] for _, row in cells.rows[top:]), strict=True)
    rows = [(i, list(column)) for i, column in enumerate(columns, 1) if any(cell != "" for cell in column)]
    return cells._replace(source=f"{cells.source} (read across, so rows are its columns)", rows=rows)


def _sheet(cells: Cells, keys: Sequence[str], is_key: Callable[[Any], bool], decimal: str | None) -> Sheet | None:
    """Find the header under any title rows, and drop the notes and totals around the data."""
    for top, (_, row) in enumerate(cells.rows[:100]):
        header, filled = [str(cell) for cell in row], [cell for cell in row if cell != ""]
        key = Sheet(cells, header, [], 0, set(), None).find(*keys)
        across = len(filled) > 2 and all(map(is_key, filled[1:])) and (key is not None or fold(filled[0]) in VARIABLE)
        if across and "read across" not in cells.source:
            cells.rows[top][1][row.index(filled[0])] = keys[0]
            return _sheet(_turned(cells, top), keys, is_key, decimal)
        if key is not None and len(filled) > 1 and not (len(filled) == 2 and is_key(filled[1])):
            break
    else:
        return None

    body = [
        (n, row)
        for n, row in cells.rows[top + 1 :]
        if not str(row[0]).startswith("#") and list(map(fold, row)) != list(map(fold, header))
    ]
    padded = [(number, [*row, *[""] * (len(header) - len(row))]) for number, row in body]
    data = []
    for (number, row), (_, raw) in zip(padded, body, strict=True):
        others = [cell for i, cell in enumerate(row) if i != key]
        note = not is_key(row[key]) and not any(map(is_number, others))
        if not note and not any(fold(cell) in SUMMARIES for cell in row[: key + 1] if not is_key(row[key])):
            data.append((number, row, len(raw)))
    uneven = len({width for *_, width in data}) > 1
    for number, row, width in data if cells.delimiter else ():
        spilled = width > len(header) and (uneven or any(cell != "" for cell in row[len(header) :]))
        if spilled or (cells.delimiter == " " and width != len(header)):
            raise InputError(
                f"{cells.source}, row {number} has {width} cells, but the header has {len(header)}. "
                "Look for a comma inside a number, or a missing column name."
            )
    rows = [(number, row) for number, row, _ in data]
    numeric = (row[i] for i, name in enumerate(header) if name and i != key for _, row in rows)
    return Sheet(cells, header, rows, key, marks_shown(numeric), decimal)


def read_sheet(
    source: Any, keys: Sequence[str], is_key: Callable[[Any], bool], options: Options, expected: Iterable[str] = ()
) -> Sheet:
    """The table that has a column named as one of `keys`, cut down to the rows that `options` ask for."""
    expected = [*expected, *keys, *map(str, (options.where or {}).values())]
    tables = read_cells(source, options.sheet, options.encoding, expected)
    sheets = [sheet for cells in tables if (sheet := _sheet(cells, keys, is_key, options.decimal))]
    if not sheets:
        first = ", ".join(map(str, tables[0].rows[0][1]))
        raise InputError(
            f"{tables[0].source} has no header with a column {keys[0]!r} and another. Its first row is: {first:.120}"
        )
    if len(sheets) > 1:
        raise InputError(
            f"Both {sheets[0].cells.source} and {sheets[1].cells.source} have a column {keys[0]!r}. "
            "Choose one with `sheet`."
        )
    (sheet,) = sheets
    for name, value in (options.where or {}).items():
        column = sheet.column(name)
        labels, sheet = sheet.labels(column), sheet.where(column, value)
        if not sheet.rows:
            raise InputError(f"{sheet.cells.source} has no row where {name} is {value!r}. {suggest(value, labels)}")
    if not sheet.rows:
        raise InputError(f"{sheet.cells.source} has a header but no data.")
    return sheet


def read_yearly(source: Any, year: str | None, options: Options, expected: Iterable[str] = ()) -> Sheet:
    return read_sheet(source, [year] if year else YEAR, lambda cell: year_of(cell) is not None, options, expected)
