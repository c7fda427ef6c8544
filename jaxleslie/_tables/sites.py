"""One sheet of many sites, cut into a table for each, so that a fault in one is no fault in the others."""

from typing import Any

from jaxleslie._errors import InputError, suggest
from jaxleslie._tables.body import filled_cells
from jaxleslie._tables.cells import Cells, Rows, read_cells
from jaxleslie._tables.names import Names, loose
from jaxleslie._tables.numerals import is_comment


def site_tables(source: Any, by: str, sheet: str | None, encoding: str | None) -> dict[str, Cells]:
    """For each value of the column `by`, the header and that value's rows, under the row numbers of the whole."""
    tables = read_cells(source, sheet, encoding, [by])
    headers = [found for cells in tables if (found := _header(cells, by))]
    if not headers:
        raise InputError(f"{tables[0].source} has no column {by!r}. {suggest(by, tables[0].rows[0][1])}")
    if len(headers) > 1:
        raise InputError(f"Several sheets of {tables[0].source} have a column {by!r}. Choose one with `sheet`.")
    ((cells, top, column),) = headers
    sites: dict[str, tuple[str, Rows]] = {}
    for number, row in cells.rows[top + 1 :]:
        label = row[column] if column < len(row) else ""
        if is_comment(row) or len(filled_cells(row)) == 1 or row == cells.rows[top][1]:
            continue  # a note, or the header again
        if label == "":
            raise InputError(f"{cells.source}, row {number} has no {by}. Every row needs one: unmerge or fill down.")
        name = str(int(label) if isinstance(label, float) and label.is_integer() else label)
        sites.setdefault(loose(label), (name, []))[1].append((number, row))
    if not sites:
        raise InputError(f"{cells.source} has a header but no data.")
    return {name: cells._replace(rows=[cells.rows[top], *rows]) for name, rows in sites.values()}


def holds(site: Cells, name: str, value: Any) -> bool:
    """Whether any row of a site has `value` in the column `name`. If there is no such column, its reader will say."""
    found = _header(site, name)
    return found is None or any(loose(own) == loose(value) for _, row in site.rows[1:] for own in row[found[2] :][:1])


def _header(cells: Cells, by: str) -> tuple[Cells, int, int] | None:
    for top, (_, row) in enumerate(cells.rows[:100]):
        if len(filled_cells(row)) > 2 and (column := Names(map(str, row), cells.source).find(by)) is not None:
            # R leaves its row names out of the header.
            unnamed = all(len(own) == len(row) + 1 for _, own in cells.rows[top + 1 :])
            return cells, top, column + unnamed
    return None
