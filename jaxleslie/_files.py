"""Writing files so that nothing is lost: atomically, and never over different content."""

import csv
import io
import itertools
import math
import os
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxleslie._errors import InputError
from jaxleslie._text import Columns


def write_atomically(path: Path, content: bytes) -> None:
    """After a crash or a full disk, `path` is either as it was or complete."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with open(draft, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def check_folder(folder: Path) -> None:
    """Fail before a long job, not after it, if results cannot go here."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"Cannot write to {folder}: {existing} is not a folder that you can write in.")


def write_all(folder: Path, contents: Mapping[str, bytes]) -> Path | None:
    """Write files into a folder. Any they would replace move to `previous/N`, whose path is returned."""
    clashes = [
        name
        for name, content in contents.items()
        if (path := folder / name).exists() and (path.is_dir() or path.read_bytes() != content)
    ]
    kept = None
    if clashes:
        kept = next(path for n in itertools.count(1) if not (path := folder / "previous" / str(n)).exists())
        kept.mkdir(parents=True)
        for name in contents:
            if (folder / name).exists():
                (folder / name).rename(kept / name)
    for name, content in contents.items():
        write_atomically(folder / name, content)
    return kept


def _field(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe. Undefined numbers are left empty."""
    if isinstance(value, str):
        return (
            f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r")) else value
        )
    return "" if isinstance(value, float) and math.isnan(value) else value


def csv_bytes(columns: Columns) -> bytes:
    text, names = io.StringIO(), list(columns)
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_field, names))
    for start in range(0, len(columns[names[0]]), 10_000):
        parts = (columns[name][start : start + 10_000] for name in names)
        writer.writerows(
            zip(*(map(_field, own.tolist() if hasattr(own, "tolist") else own) for own in parts), strict=True)
        )
    return text.getvalue().encode()
