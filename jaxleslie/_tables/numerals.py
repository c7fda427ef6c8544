"""Numbers, gaps and years as people write them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from functools import lru_cache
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
GAPS |= {"not counted", "not surveyed", "no count", "no survey"}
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


@lru_cache(maxsize=4096)
def _tidy(text: str) -> str:
    if not text.isascii():
        # Superscripts are footnote marks, which normalising would turn into digits.
        text = "".join(c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text)
    text = text.replace("\u2212", "-").replace("\u2019", "'").casefold().strip()
    return re.sub(r"^'|^=\"(.*)\"$", lambda found: found[1] or "", text)


def is_gap(cell: Any) -> bool:
    return _tidy(cell) in GAPS if isinstance(cell, str) else cell is None or cell != cell


@lru_cache(maxsize=4096)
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


def is_comment(row: list[Any]) -> bool:
    """A spreadsheet's errors, like #DIV/0!, are not comments."""
    return str(row[0]).startswith("#") and not re.fullmatch(r"#(REF!|VALUE!|NAME\?|DIV/0!|NUM!)", row[0])


def is_formula(cell: Any) -> bool:
    return isinstance(cell, str) and cell.startswith("=") and not is_number(cell)


def nearly_number(cell: Any) -> bool:
    """Whether a cell is a number with something attached: ~416, 681*, c. 400, 2011/12, 50 (est)."""
    pattern = r"(\W*|(ca?|approx|about)\W*)\d[\d\W]*([^\W\d]{1,4}\W*)?"
    return isinstance(cell, str) and len(cell) < 30 and bool(re.fullmatch(pattern, _tidy(cell))) and not is_number(cell)


def age_span(cell: Any) -> tuple[int, int | None] | None:
    """The first and last age of "3", "2-4" or "<1". The last is None for an open span, like "5+"."""
    text = re.sub(r"\s*(years?|yrs?|y)\.?$|^age[ _]?", "", _tidy(cell)) if isinstance(cell, str) else cell
    if isinstance(text, str):
        if found := re.fullmatch(r"(\d+)\s*(?:-|\u2013|\u2014|to)\s*(\d+)", text):
            return int(found[1]), int(found[2])
        if found := re.fullmatch(r"([\d.,]+)\s*(?:\+|(?:and|or) (?:over|older|more))|(?:>=|\u2265)\s*(\d+)", text):
            first = age_span(found[1] or found[2])
            return first and (first[0], None)
        if re.fullmatch(r"<\s*1", text):
            return 0, 0
    whole = [int(value) for value in readings(text).values() if value % 1 == 0]
    return (min(whole), min(whole)) if whole else None


def marks_shown(cells: Iterable[Any]) -> set[str]:
    """The decimal marks that some cell proves, by being a number under that mark alone."""
    return {next(iter(found)) for found in map(readings, set(cells)) if len(found) == 1}


def year_of(cell: Any) -> int | None:
    """The calendar year of a year or a date, if the cell leaves no doubt of it."""
    if hasattr(cell, "year"):  # a date, or a period of pandas
        return int(cell.year)
    for pattern in _DATES if isinstance(cell, str | int) else ():
        if found := pattern.fullmatch(_tidy(str(cell))):
            return int(found["year"])
    whole = {value for value in readings(cell).values() if value % 1 == 0}
    return int(max(whole)) if whole and 0 <= max(whole) <= 9999 else None
