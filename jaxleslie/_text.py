"""Plain-text and HTML display, shared by every result."""

import html
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    import pandas as pd

Columns: TypeAlias = Any
"""Equally long columns by name: a dict, or a DataFrame."""


def cell(value: Any) -> str:
    """A value as it is shown in a table; "-" stands for undefined."""
    if hasattr(value, "item"):
        value = value.item()
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, float):
        if value == 0 or not 1e-3 <= abs(value) < 1e9:
            return f"{value:.3g}"
        return f"{value:.{4 if abs(value) < 10 else 2 if abs(value) < 1000 else 0}f}"
    return str(value)


def text_table(columns: Columns) -> str:
    shown = []
    for name, values in columns.items():
        cells = [str(name), *map(cell, values)]
        width = max(map(len, cells))
        words = all(isinstance(value, str) for value in values)
        shown.append([text.ljust(width) if words else text.rjust(width) for text in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*shown, strict=True))


def html_table(columns: Columns) -> str:
    head = "".join(f"<th>{html.escape(str(name))}</th>" for name in columns)
    rows = (
        "".join(f"<td>{html.escape(cell(value))}</td>" for value in row)
        for row in zip(*(columns[name] for name in columns), strict=True)
    )
    return f"<table><thead><tr>{head}</tr></thead><tbody><tr>{'</tr><tr>'.join(rows)}</tr></tbody></table>"


def html_list(items: Sequence[str]) -> str:
    return "<ul>" + "".join(f"<li>{html.escape(item)}</li>" for item in items) + "</ul>" if items else ""


def frame(columns: Columns) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(dict(columns))


def columns_of(rows: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    return {name: [row[name] for row in rows] for name in (rows[0] if rows else ())}


class Displayed:
    """A result that shows as a heading, a table and its warnings, in a terminal or a notebook."""

    def _heading(self) -> list[str]:
        raise NotImplementedError

    def _columns(self) -> Columns:
        raise NotImplementedError

    def _shown(self) -> Columns:
        return self._columns()

    def table(self) -> "pd.DataFrame":
        """The result's main table, as a DataFrame."""
        return frame(self._columns())

    def __repr__(self) -> str:
        notes = "\n".join(f"Warning: {text}" for text in getattr(self, "warnings", ()))
        return "\n\n".join(filter(None, ["\n".join(self._heading()), text_table(self._shown()), notes]))

    def _repr_html_(self) -> str:
        heading = "<br>".join(map(html.escape, self._heading()))
        notes = html_list([f"Warning: {text}" for text in getattr(self, "warnings", ())])
        return f"<div><p><b>{heading}</b></p>{notes}{html_table(self._shown())}</div>"
