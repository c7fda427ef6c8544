"""Counts, life tables and covariates, from CSV, TSV, xlsx or a DataFrame."""

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxleslie import _limits
from jaxleslie._demography.life_table import LifeTable
from jaxleslie._errors import InputError, choose
from jaxleslie._observation.counts import Counts
from jaxleslie._tables.numerals import is_gap, is_number, readings
from jaxleslie._tables.sheet import YEAR, Options, Sheet, fold, read_sheet, read_yearly
from jaxleslie._text import frame

if TYPE_CHECKING:
    import pandas as pd

RATES = {
    "survival": ("survival", "female survival", "sx", "px"),
    "fecundity": ("fecundity", "mx", "fx"),
    "male_survival": ("male survival",),
    "maturity": ("maturity",),
}
Variables = dict[str, tuple[Sheet, int]]


def _numeric(variables: Variables) -> list[str]:
    """The variables that are mostly numbers.

    A mistyped number is then an error, and a column of remarks is passed over.
    """
    names = []
    for name, (sheet, column) in variables.items():
        filled = [row[column] for _, row in sheet.rows if not is_gap(row[column])]
        if filled and 2 * sum(map(is_number, filled)) >= len(filled) and fold(name) not in map(fold, YEAR):
            names.append(name)
    return names


def _by_region(sheet: Sheet) -> Variables:
    """With several regions in one table, each series is named "region series", so that they are never pooled."""
    region = sheet.find("region")
    labels = [] if region is None else sheet.labels(region)
    if region is None or len(labels) == 1:
        return sheet.variables(region)
    return {
        f"{label} {name}": own for label in labels for name, own in sheet.where(region, label).variables(region).items()
    }


def read_counts(
    source: Any,
    series: Sequence[str] | Mapping[str, Any] | None = None,
    *,
    sd: Mapping[str, Any] | None = None,
    cv: Mapping[str, Any] | None = None,
    year: str | None = None,
    **options: Any,
) -> Counts:
    """Read counts: wide (`year`, and a column a series) or long (`year`, `series`, `value`).

    `series` lists the ones wanted, or maps each name to its column (to several, for a composition); by default,
    every numeric column. `sd` and `cv` map a series to the column of its errors, or to one number.
    `options` are `sheet`, `decimal`, `encoding` and `where`.
    """
    wanted = (
        dict(series)
        if isinstance(series, Mapping)
        else {name: name for name in ([series] if isinstance(series, str) else series or ())}
    )
    wanted = {name: [columns] if isinstance(columns, str) else list(columns) for name, columns in wanted.items()}
    sheet = read_yearly(source, year, Options(**options), [column for own in wanted.values() for column in own])
    variables, errors = _by_region(sheet), {"sd": dict(sd or {}), "cv": dict(cv or {})}
    if not wanted:
        used = {fold(own) for given in errors.values() for own in given.values()}
        wanted = {name: [name] for name in _numeric(variables) if fold(name) not in used}
        sheet.note_guess(wanted)
    if not wanted:
        raise InputError(f"{sheet.cells.source} has no column of numbers beside its years.")

    years: dict[str, np.ndarray] = {}
    values = {}
    for name, columns in wanted.items():
        parts = []
        for column in columns:
            if (
                sheet.pick(variables, column) is None
                and any(fold(own).endswith(fold(column)) for own in variables)
                and sheet.find("region") is not None
            ):
                raise InputError(
                    f"{sheet.cells.source} holds several regions. Choose one with `where`, "
                    f"as in region={sheet.labels(sheet.column('region'))[0]}."
                )
            part, index = sheet.require(variables, column)
            parts.append(part.numbers(index))
            part.refuse(index, parts[-1] < 0, "is negative. If it marks a gap, leave the cell empty or write NA.")
            if not np.array_equal(years.setdefault(name, part.years()), part.years()):
                raise InputError(
                    f"{sheet.cells.source}: {columns[0]!r} and {column!r} must be listed for the same years."
                )
        values[name] = parts[0] if len(parts) == 1 else np.column_stack(parts)
        for given in errors.values():
            if isinstance(given.get(name), str):
                index = part.column(given[name])
                given[name] = part.numbers(index)
                part.refuse(
                    index, ~np.isnan(parts[0]) & ~(given[name] > 0), f"must be above 0, as the error of {name}."
                )
    try:
        return Counts(years, values, **errors)
    except InputError as error:
        raise InputError(f"{sheet.cells.source}: {error}") from None


def yearly_columns(
    source: Any, columns: Sequence[str] | None, year: str | None, options: Options
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    sheet = read_yearly(source, year, options, columns or ())
    variables, years, found = _by_region(sheet), np.unique(sheet.years()), {}
    for name in columns or _numeric(variables):
        part, index = sheet.require(variables, name)
        own, values = part.years(), part.numbers(index)
        part.refuse(
            part.key,
            ~np.isin(np.arange(len(own)), np.unique(own, return_index=True)[1]),
            f"repeats a year of {name}.",
        )
        part.refuse(
            index,
            np.isin(values, (-999, -9999, -99999)),
            "looks like a code for a gap. Leave the cell empty, or write NA.",
        )
        found[name] = np.full(len(years), np.nan)
        found[name][np.searchsorted(years, own)] = values
    sheet.note_guess(() if columns else found)
    return years, found


def read_covariates(
    source: Any, columns: Sequence[str] | None = None, *, year: str | None = None, **options: Any
) -> "pd.DataFrame":
    """Read yearly covariates, catches or known rates, wide or long, as a DataFrame indexed by year."""
    years, found = yearly_columns(source, [columns] if isinstance(columns, str) else columns, year, Options(**options))
    table = frame(found).set_axis(years)
    return table.rename_axis("year")


def _age(cell: Any) -> int | None:
    whole = [
        value
        for value in readings(re.sub(r"\s*\+$", "", cell) if isinstance(cell, str) else cell).values()
        if value % 1 == 0
    ]
    return int(min(whole)) if whole else None


def _by_age(sheet: Sheet, column: int, rate: str) -> tuple[np.ndarray, bool]:
    """A rate in order of age, and whether the last age is written as a plus group."""
    ages = [_age(row[sheet.key]) for _, row in sheet.rows]
    sheet.refuse(
        sheet.key,
        np.array([age is None or not 0 <= age < _limits.AGES for age in ages]),
        f"is not a whole age from 0 to {_limits.AGES - 1}.",
    )
    order, values = np.argsort(np.array(ages), kind="stable"), sheet.numbers(column)
    for expected, i in enumerate(order):
        if ages[i] != expected:
            problem = (
                "is repeated."
                if ages[i] == expected - 1
                else f"comes with no age {expected} before it. List every age from 0."
            )
            raise sheet.fail(i, sheet.key, problem)
    plus = np.array([str(row[sheet.key]).endswith("+") for _, row in sheet.rows])
    sheet.refuse(sheet.key, plus & (np.array(ages) < len(ages) - 1), "is a plus group, but not the last age.")
    sheet.refuse(column, np.isnan(values), f"is a gap, but every age needs its {rate}. Write 0 where there is none.")
    highest, allowed = (np.inf, "0 or more") if rate == "fecundity" else (1, "between 0 and 1")
    sheet.refuse(column, (values < 0) | (values > highest), f"is not a possible {rate}, which must be {allowed}.")
    return values[order], bool(plus.any())


def table_columns(source: Any, options: Options) -> dict[str, dict[str, Any]]:
    """For each life table in the source, the arguments of `LifeTable` that the source gives."""
    sheet = read_sheet(source, ("age", "ages", "age class", "x"), lambda cell: _age(cell) is not None, options)
    naming, tables = sheet.find("life table", "table"), dict[str, Variables]()
    for label in [""] if naming is None else sheet.labels(naming):
        tables[label] = (sheet if naming is None else sheet.where(naming, label)).variables(naming)
    if (
        naming is None and sheet.pick(tables[""], *RATES["survival"]) is None
    ):  # side by side, as survival_A, fecundity_A
        side_by_side: dict[str, Variables] = {}
        for name, own in tables[""].items():
            if match := re.fullmatch(r"(survival|fecundity|male[ _]survival|maturity)[ _.-]+(.+)", name, re.IGNORECASE):
                side_by_side.setdefault(match[2], {})[match[1]] = own
        tables = side_by_side or tables
    sheet.note_guess(tables)

    arguments: dict[str, dict[str, Any]] = {}
    for label, variables in tables.items():
        arguments[label] = {"name": label}
        for rate, names in RATES.items():
            found = (sheet.require if rate in ("survival", "fecundity") else sheet.pick)(variables, *names)
            if found is not None:
                arguments[label][rate], plus = _by_age(*found, rate)
                arguments[label] |= {"plus_group": True} if plus else {}
    return arguments


def read_life_table(
    source: Any,
    name: str | None = None,
    *,
    census: str = "post",
    plus_group: bool | None = None,
    newborn_survival: Any = 1.0,
    female_share: Any = 0.5,
    **options: Any,
) -> LifeTable:
    """Read `age`, `survival` and `fecundity`, and `male_survival` and `maturity` if they are there.

    A source with several tables (in a `life_table` column) needs a `name`. A last age like "6+" makes a plus group.
    """
    tables = table_columns(source, Options(**options))
    if name is None and len(tables) > 1:
        raise InputError(f"The source holds several life tables. Name one of: {', '.join(tables)}.")
    if name is not None and list(tables) != [""]:
        choose(name, tables, "life table")
    columns = tables.get(name or "") or next(iter(tables.values()))
    given = {
        "census": census,
        "plus_group": plus_group,
        "newborn_survival": newborn_survival,
        "female_share": female_share,
        "name": name,
    }
    return LifeTable(**columns | {key: value for key, value in given.items() if value is not None})
