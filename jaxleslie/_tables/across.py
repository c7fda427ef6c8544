"""Tables that run across the page, turned to run down it."""

import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

from jaxleslie._account import listed
from jaxleslie._errors import InputError, suggest
from jaxleslie._tables.cells import Cells, Rows
from jaxleslie._tables.ledger import Ledger
from jaxleslie._tables.names import SUMMARIES, VARIABLE, Names, fold, loose
from jaxleslie._tables.numerals import is_comment, is_gap, is_number, year_of


def _padded(rows: Rows) -> Rows:
    width = max(len(row) for _, row in rows)
    return [(number, [*row, *[""] * (width - len(row))]) for number, row in rows]


def turned(cells: Cells, rows: Rows, ledger: Ledger) -> Cells:
    """`rows` as columns. Row numbers then count the file's columns."""
    ledger.across = True
    columns = enumerate(zip(*(row for _, row in _padded(rows)), strict=True), 1)
    return cells._replace(rows=[(i, list(column)) for i, column in columns if any(cell != "" for cell in column)])


def years_in(header: list[Any]) -> dict[int, int]:
    """The year of each column, if a header has a run of calendar years. They may share a prefix, as R's X2001."""
    matches = [re.fullmatch(r"([^\W\d]+)[ _.]?(\d{4})", str(cell)) for cell in header]
    alike = len({found[1].casefold() for found in matches if found}) == 1
    texts = (found[2] if found and alike else cell for cell, found in zip(header, matches, strict=True))
    years = {i: year for i, year in enumerate(map(year_of, texts)) if year is not None and 1500 < year < 2200}
    steps = [later - earlier for earlier, later in pairwise(years.values())]
    words = not any(is_number(cell) for i, cell in enumerate(header) if i not in years)
    ordered = bool(steps) and (min(steps) >= 0 or max(steps) <= 0)
    return years if ordered and words and len(years) < len(header) else {}


def series_in_rows(cells: Cells, top: int, key: str, where: Mapping[str, Any], ledger: Ledger) -> Cells:
    """A table with a column for each year, and others that describe each row's series. `where` chooses rows."""
    years, width = years_in(cells.rows[top][1]), len(cells.rows[top][1])
    for number, row in cells.rows[top + 1 :]:
        if any(cell != "" for cell in row[width:]) and cells.delimiter:
            raise InputError(
                f"{cells.source}, row {number} has {len(row)} cells, but the header has {width}. "
                "Look for a comma inside a number or a name."
            )
    (first, header), *body = _padded(cells.rows[top:])
    notes = {n for n, row in body if is_comment(row) or all(row[i] == "" for i in years)}
    ledger.leave_out_rows(sorted(notes), "a comment, or no values")
    body, names = [own for own in body if own[0] not in notes], Names(map(str, header), cells.source)
    about = [i for i in range(len(header)) if i not in years and any(row[i] != "" for _, row in body)]
    for name, value in where.items():
        if (column := names.find(name)) is None:
            raise InputError(f"{cells.source} has no column {name!r}. {suggest(name, (header[i] for i in about))}")
        kept = [(number, row) for number, row in body if loose(row[column]) == loose(value)]
        if not kept:
            labels = dict.fromkeys(row[column] for _, row in body)
            raise InputError(f"{cells.source} has no row where {name} is {value!r}. {suggest(value, labels)}")
        ledger.leave_out_rows(sorted({n for n, _ in body} - {n for n, _ in kept}), f"{name} is not {value!r}")
        body, about = kept, [i for i in about if i != column] or about
    if not body:
        raise InputError(f"{cells.source} has a header but no data.")

    totals = {number: str(row[0]) for number, row in body if fold(row[0]) in SUMMARIES}
    naming = _naming([own for own in body if own[0] not in totals] or body, about, names.find(*VARIABLE))
    if others := [repr(str(header[i]) or i + 1) for i in about if i not in naming]:
        ledger.leave_out(f"column{'s' * (len(others) > 1)} {listed(others, 30)}", "not a year")
    ledger.read("years across the page, with a series in each row.")
    ledger.across = True
    labels = {number: " ".join(str(row[i]) for i in naming).strip() for number, row in body}
    labels = {number: label or totals.get(number, f"row {number}") for number, label in labels.items()}
    columns = [(i + 1, [year, *(row[i] for _, row in body)]) for i, year in years.items()]
    return cells._replace(rows=[(first, [key, *labels.values()]), *columns])


def _naming(body: Rows, about: list[int], preferred: int | None) -> list[int]:
    """The columns that name each row: one that tells all apart, or else as many as it takes; words before numbers."""

    def distinct(columns: list[int]) -> int:
        return len({tuple(loose(row[i]) for i in columns) for _, row in body})

    full = [i for i in about if not any(is_gap(row[i]) for _, row in body)] or about
    words = sorted((i for i in full if not all(is_number(row[i]) for _, row in body)), key=lambda i: i != preferred)
    for column in words:
        if distinct([column]) == len(body):
            return [column]
    chosen: list[int] = []
    for column in [*words, *(i for i in full if i not in words and i < max(words, default=len(full)))]:
        if distinct([*chosen, column]) > distinct(chosen):
            chosen.append(column)
    return sorted(chosen) or full[:1]
