"""Printing results as text or JSON, and writing them to --out."""

import json
import math
import sys
import webbrowser
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxleslie._errors import InputError
from jaxleslie._files import check_folder
from jaxleslie._text import Columns


def plain(value: Any) -> Any:
    """JSON's own types, with null for any number that is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(own) for key, own in value.items()}
    if isinstance(value, list | tuple):
        return [plain(own) for own in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def records(columns: Columns) -> Iterator[dict[str, Any]]:
    names = list(columns)
    return (dict(zip(names, row, strict=True)) for row in zip(*(columns[name] for name in names), strict=True))


def check_destination(arguments: Namespace) -> None:
    if arguments.out is not None:
        check_folder(arguments.out)
    elif arguments.open:
        raise InputError("--open shows the report, so it needs --out.")


def _print_json(summary: dict[str, Any]) -> None:
    """Lists given as iterators are printed item by item, so that a huge grid is never held as objects."""
    write = sys.stdout.write
    for i, (key, value) in enumerate(summary.items()):
        write(f"{', ' if i else '{'}{json.dumps(key)}: ")
        if isinstance(value, Iterator):
            write("[")
            for j, item in enumerate(value):
                write(", " * bool(j) + json.dumps(plain(item), allow_nan=False))
            write("]")
        else:
            write(json.dumps(plain(value), allow_nan=False))
    write("}\n")


def finish(arguments: Namespace, text: Callable[[], str], summary: Callable[[], dict[str, Any]], *results: Any) -> None:
    if arguments.json:
        _print_json(summary())
    else:
        print(text())
    sys.stdout.flush()
    if arguments.out is not None:
        from jaxleslie._report.page import report

        print("Writing the report", file=sys.stderr)
        page = report(arguments.out, *results)
        print(f"Wrote {page}, with its tables and plots beside it", file=sys.stderr)
        if arguments.open:
            webbrowser.open(page.resolve().as_uri())
