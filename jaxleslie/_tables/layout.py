"""Finding the table in a source: its sheet, its header, and the way it runs."""

from collections.abc import Iterable
from typing import Any

from jaxleslie._account import listed
from jaxleslie._errors import InputError, suggest
from jaxleslie._tables.across import series_in_rows, turned, years_in
from jaxleslie._tables.body import Key, filled_cells, is_calendar_year, table_under
from jaxleslie._tables.cells import Cells, read_cells
from jaxleslie._tables.ledger import Ledger
from jaxleslie._tables.names import VARIABLE, YEAR, YEAR_WORDS, Names, fold, loose, words
from jaxleslie._tables.numerals import year_of
from jaxleslie._tables.sheet import Options, Sheet


def _by_name(cells: Cells, key: Key, options: Options, ledger: Ledger) -> Sheet | None:
    """The table under the first row that has a column named as the key."""
    for top, (_, row) in enumerate(cells.rows[:100]):
        filled, column = filled_cells(row), Names(map(str, row), cells.source).find(*key.names)
        named = column is not None or fold(filled[0]) in VARIABLE
        if len(filled) > 2 and named and not ledger.across and all(map(key.fits, filled[1:])):
            ledger.leave_out_rows([number for number, _ in cells.rows[:top]], "above the header")
            row[row.index(filled[0])] = key.names[0]
            return _by_name(turned(cells, cells.rows[top:], ledger), key, options, ledger)
        if column is not None and len(filled) > 1 and not (len(filled) == 2 and key.fits(filled[1])):
            return table_under(cells, top, column, key, options, ledger)
    return None


def _by_years(cells: Cells, key: Key, options: Options, ledger: Ledger) -> Sheet | None:
    """The table whose years run across the page, or stand in a column with a name like census_year."""
    for top, (_, row) in enumerate(cells.rows[:100]):
        below = [own for _, own in cells.rows[top + 1 : top + 2]]
        columns = [
            i
            for i, name in enumerate(row)
            if YEAR_WORDS & set(words(name)) and any(is_calendar_year(own[i]) for own in below if i < len(own))
        ]
        if len(columns) > 1:
            raise InputError(
                f"{cells.source}: the years could be in {listed(repr(row[i]) for i in columns)}. "
                "Name the column with `year` (--year)."
            )
        if columns and len(filled_cells(row)) > 1:
            ledger.read(f"years from column {row[columns[0]]!r}.")
            return table_under(cells, top, columns[0], key, options, ledger)
        if years_in(row) and below:
            ledger.leave_out_rows([number for number, _ in cells.rows[:top]], "above the header")
            cells = series_in_rows(cells, top, key.names[0], options.where or {}, ledger)
            return table_under(cells, 0, 0, key, options, ledger)
    return None


def rows_where(sheet: Sheet, name: str, value: Any) -> Sheet:
    parts = sheet.split(sheet.column(name))
    kept = next((part for label, part in parts.items() if loose(label) == loose(value)), None)
    if kept is None:
        raise InputError(f"{sheet.cells.source} has no row where {name} is {value!r}. {suggest(value, parts)}")
    others = [number for part in parts.values() if part is not kept for number, _ in part.rows]
    sheet.ledger.leave_out_rows(others, f"{name} is not {value!r}")
    return kept


def read_sheet(source: Any, key: Key, options: Options, expected: Iterable[str] = ()) -> Sheet:
    """The table that has the `key` column, cut down to the rows that `options` ask for."""
    expected = [*expected, *key.names, *map(str, (options.where or {}).values())]
    tables, yearly = read_cells(source, options.sheet, options.encoding, expected), key.names == YEAR
    for find in (_by_name, _by_years) if yearly else (_by_name,):
        if sheets := [sheet for cells in tables if (sheet := find(cells, key, options, Ledger(cells.name)))]:
            break
    else:
        first = ", ".join(map(str, tables[0].rows[0][1]))
        raise InputError(
            f"{tables[0].source} has no header with a column {key.names[0]!r} and another. "
            + "If the years have another name, give it as `year` (--year). " * yearly
            + f"Its first row is: {first:.120}"
        )
    if len(sheets) > 1:
        raise InputError(
            f"Both {sheets[0].cells.source} and {sheets[1].cells.source} have a column {key.names[0]!r}. "
            "Choose one with `sheet`."
        )
    (sheet,) = sheets
    for cells in tables:
        if cells.source != sheet.cells.source:
            sheet.ledger.leave_out(cells.name, f"it has no column {key.names[0]!r}")
    if not sheet.rows:
        raise InputError(f"{sheet.cells.source} has a header but no data.")
    already = find is _by_years and sheet.ledger.across  # its rows were chosen before it was turned
    for name, value in () if already else (options.where or {}).items():
        sheet = rows_where(sheet, name, value)
    return sheet


def read_yearly(source: Any, year: str | None, options: Options, expected: Iterable[str] = ()) -> Sheet:
    return read_sheet(source, Key([year] if year else YEAR, lambda cell: year_of(cell) is not None), options, expected)
