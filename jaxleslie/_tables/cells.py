"""From a file or DataFrame to rows of raw cells: encodings, delimiters and workbooks."""

import codecs
import csv
import io
import os
import re
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from jaxleslie import _limits
from jaxleslie._errors import InputError, choose

DELIMITERS = ("\t", ";", "|", ",", " ")
CODE_PAGES = ("cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "cp932", "gbk")
_NUMBERLIKE = re.compile(r"[-+]?[\d.,]*\d(e[-+]?\d+)?%?", re.IGNORECASE)


class Cells(NamedTuple):
    """`rows` pairs each row's number, as its owner sees it, with its cells. `guessed` is a guessed code page."""

    source: str
    rows: list[tuple[int, list[Any]]]
    delimiter: str | None = None
    guessed: str | None = None


def read_bytes(path: Any) -> bytes:
    try:
        with open(path, "rb") as file:
            content = b"" if os.fstat(file.fileno()).st_size > _limits.FILE_BYTES else file.read(_limits.FILE_BYTES + 1)
            if len(content) > _limits.FILE_BYTES or file.read(1):
                raise InputError(f"{path} is larger than the limit of {_limits.FILE_BYTES // 10**6} MB.")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    return content


def decode(
    content: bytes, source: str, encoding: str | None = None, expected: Iterable[str] = ()
) -> tuple[str, str | None]:
    """The text, and the code page if it had to be guessed. A page that spells an `expected` word is no guess."""
    marks = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8"}
    marks |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
    encoding = next((name for mark, name in marks.items() if content.startswith(mark)), encoding)
    if encoding is None and content.count(0) > len(content) / 4:
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    guessed = None
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}.") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{source} is not {encoding} text (byte {error.start}). Save it as UTF-8.") from None
        readings = [content.decode(page, "replace") for page in CODE_PAGES]
        words = [word.casefold() for word in expected if not word.isascii()]
        matching = [own for own in readings if words and all(word in own.casefold() for word in words)]
        text, guessed = (matching[0], None) if matching else (readings[0], CODE_PAGES[0])
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{source} is not a text file. Save it as CSV or xlsx.")
    return text, guessed


def _split(text: str, delimiter: str, most: int | None = None) -> list[tuple[int, list[Any]]]:
    lines: Any = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader, rows, previous, size = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), [], 0, 0
    for row in reader:
        rows.append((previous + 1, row))
        previous, size = reader.line_num, size + len(row)
        if size > _limits.CELLS:
            raise csv.Error(f"it has more than the limit of {_limits.CELLS:,} cells")
        if len(rows) == most:
            break
    return rows


def _delimited(content: bytes, source: str, encoding: str | None, expected: Iterable[str]) -> Cells:
    text, guessed = decode(content, source, encoding, expected)

    def numbers_found(delimiter: str) -> int:
        try:
            rows = _split(text, delimiter, 300)
        except csv.Error:
            return -1
        return sum(
            bool(_NUMBERLIKE.fullmatch("".join(cell.split()) if delimiter != " " else cell))
            for _, row in rows
            if len(row) > 1
            for cell in row
        )

    declared = re.match(r'"?sep=(.)"?[^\r\n]*', text)
    if declared:
        text = text[declared.end() :]
    delimiter = declared[1] if declared else max(DELIMITERS, key=lambda own: (numbers_found(own), own in text))
    try:
        rows = _split(text, delimiter)
    except csv.Error as error:
        raise InputError(f"Cannot read {source}: {error}.") from None
    for number, row in rows:
        for cell in row:
            swallowed = [line for line in cell.split("\n")[1:] if re.match(rf"\d+{re.escape(delimiter)}", line)]
            if swallowed and swallowed[0].count(delimiter) >= len(row) - 1:
                raise InputError(
                    f"{source}, row {number}: a quotation mark is not closed, so later rows would be lost."
                )
    return Cells(source, rows, delimiter, guessed)


def _workbook(content: bytes, source: str, sheet: str | None) -> list[Cells]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > 4 * _limits.FILE_BYTES:
                raise InputError(f"{source} unpacks to more than the limit of {4 * _limits.FILE_BYTES // 10**6} MB.")
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=only) for only in (True, False)
        )
        if sheet is not None:
            choose(sheet, values.sheetnames, f"sheet of {source},")
        found = []
        for page in values.worksheets:
            if page.title == sheet or (sheet is None and page.sheet_state == "visible"):
                written, rows, size = formulas[page.title], [], 0
                page.reset_dimensions()
                written.reset_dimensions()
                for number, (row, typed) in enumerate(
                    zip(page.iter_rows(), written.iter_rows(values_only=True), strict=True), 1
                ):
                    # A formula that was never calculated has no value; its text stands in, and is refused as a number.
                    cells = [
                        own if cell.value is None and cell.data_type != "str" else cell.value
                        for cell, own in zip(row, typed, strict=True)
                    ]
                    rows.append((number, ["" if cell is None else cell for cell in cells]))
                    if (size := size + len(cells) + 1) > _limits.CELLS:
                        raise InputError(f"{source} has more than the limit of {_limits.CELLS:,} cells.")
                found.append(Cells(f"{source} (sheet {page.title})", rows))
        return found
    except InputError:
        raise
    except Exception as error:  # a damaged workbook can fail anywhere inside the zip and XML readers
        raise InputError(f"Cannot read {source} as an xlsx workbook ({error}). Save it again as xlsx or CSV.") from None


def _frame(frame: Any) -> Cells:
    if frame.size > _limits.CELLS:
        raise InputError(f"The DataFrame has more than the limit of {_limits.CELLS:,} cells.")
    plain = type(frame.index).__name__ == "RangeIndex" or frame.index.dtype.kind == "i"
    if any(frame.index.names) or not plain:
        dated = frame.index.dtype.kind == "M" and not frame.index.name
        frame = frame.rename_axis("date" if dated else [name or "" for name in frame.index.names]).reset_index(
            allow_duplicates=True
        )
    body = frame.astype(object).where(frame.notna(), "").values.tolist()
    return Cells("the DataFrame", list(enumerate([[str(name) for name in frame.columns], *body])))


def read_cells(source: Any, sheet: str | None, encoding: str | None, expected: Iterable[str] = ()) -> list[Cells]:
    """The source's tables, without empty rows: one table, or one for each sheet of a workbook."""
    if hasattr(source, "columns") and hasattr(source, "index"):
        found = [_frame(source)]
    elif isinstance(source, str | os.PathLike):
        content, name = read_bytes(source), str(Path(source))
        if content.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{name} is an old or encrypted Excel file. Save it as xlsx or CSV.")
        found = (
            _workbook(content, name, sheet)
            if content.startswith(b"PK\x03\x04")
            else [_delimited(content, name, encoding, expected)]
        )
    else:
        raise InputError(f"Expected a file's path or a DataFrame, not {type(source).__name__}.")

    def clean(cell: Any) -> Any:
        return re.sub("[\u200b-\u200f\u2060]", "", cell).strip() if isinstance(cell, str) else cell

    cleaned = []
    for own in found:
        rows = ((number, [clean(cell) for cell in row]) for number, row in own.rows)
        cleaned.append(own._replace(rows=[(number, row) for number, row in rows if any(cell != "" for cell in row)]))
    if not any(own.rows for own in cleaned):
        raise InputError(f"{found[0].source if found else source} is empty.")
    return [own for own in cleaned if own.rows]
