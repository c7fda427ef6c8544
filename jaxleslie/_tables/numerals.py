"""Numbers, gaps and years as people write them."""

import datetime
import math
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np

GAPS = {
    "",
    "na",
    "n/a",
    "n.a.",
    "n.a",
    "#n/a",
    "<na>",
    "nan",
    "null",
    "\\n",
    "none",
    "nd",
    "n.d.",
    "no data",
    "nodata",
    "missing",
}
GAPS |= {"-", "--", "---", "\u2013", "\u2014", ".", "?"}
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
_TIME = r"([ t]\d{1,2}:\d\d.*)?"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATES = [
    re.compile(pattern)
    for pattern in (
        rf"(?P<year>\d{{4}})([-/.]) ?\d\d?\2 ?\d\d?\.?{_TIME}",
        rf"\d\d?([-/.]) ?\d\d?\1 ?(?P<year>\d{{4}}){_TIME}",
        rf"([a-z]+,? )?(\d\d?(st|nd|rd|th|\.)?[- /]?)?{_MONTH}[- /]?(\d\d?(st|nd|rd|th)?,? )?(?P<year>\d{{4}}){_TIME}",
        rf"(?P<year>\d{{4}})[- /]{_MONTH}([- /]\d\d?)?",
        r"(?P<year>[12]\d{3})(0[1-9]|1[012])(0[1-9]|[12]\d|3[01])",
        r"(0?[1-9]|1[012])/(?P<year>\d{4})",
    )
]


def _tidy(text: str) -> str:
    if not text.isascii():
        # Superscripts are footnote marks, which normalising would turn into digits.
        text = "".join(c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text)
    text = text.replace("\u2212", "-").replace("\u2019", "'").casefold().strip()
    return re.sub(r"^'|^=\"(.*)\"$", lambda found: found[1] or "", text)


def is_gap(cell: Any) -> bool:
    return _tidy(cell) in GAPS if isinstance(cell, str) else cell is None or cell != cell


def _read(text: str, decimal: str) -> float | None:
    """The number that `text` spells if `decimal` is its decimal mark."""
    text = _tidy(text)
    percent, text = text.endswith("%"), text.removesuffix("%").rstrip()
    marks = re.escape(" '" + ("," if decimal == "." else "."))
    grouped = re.fullmatch(rf"([-+]?[1-9]\d{{0,2}}([{marks}])(?:\d{{2,3}}\2)*\d{{3}})({re.escape(decimal)}\d*)?", text)
    if grouped:
        text = grouped[1].replace(grouped[2], "") + (grouped[3] or "")
    elif decimal == "," and "." in text:
        return None
    text = text.replace(decimal, ".")
    if not _PLAIN.fullmatch(text):
        return None
    return float(f"{text}e-2") if percent and "e" not in text else float(text) / (100 if percent else 1)


def readings(cell: Any) -> dict[str, float]:
    """What a cell could mean under each decimal mark: nothing if it is not a number, NaN if it is a gap."""
    if is_gap(cell):
        return {".": math.nan, ",": math.nan}
    if isinstance(cell, str):
        found = {mark: _read(cell, mark) for mark in ".,"}
        return {mark: value for mark, value in found.items() if value is not None and math.isfinite(value)}
    real = (
        isinstance(cell, int | float | Decimal | np.integer | np.floating)
        and not isinstance(cell, bool)
        and math.isfinite(cell)
    )
    return dict.fromkeys(".,", float(cell)) if real else {}


def is_number(cell: Any) -> bool:
    return bool(readings(cell)) and not is_gap(cell)


def marks_shown(cells: Iterable[Any]) -> set[str]:
    """The decimal marks that some cell proves, by being a number under that mark alone."""
    return {next(iter(found)) for found in map(readings, set(cells)) if len(found) == 1}


def year_of(cell: Any) -> int | None:
    """The calendar year of a year or a date, if the cell leaves no doubt of it."""
    if isinstance(cell, datetime.date):
        return cell.year
    for pattern in _DATES if isinstance(cell, str | int) else ():
        if found := pattern.fullmatch(_tidy(str(cell))):
            return int(found["year"])
    whole = {value for value in readings(cell).values() if value % 1 == 0}
    return int(max(whole)) if whole and 0 <= max(whole) <= 9999 else None
