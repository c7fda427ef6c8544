"""Models and results as strict JSON and plain arrays. Decoding runs no code."""

import dataclasses
import inspect
import json
import math
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxleslie._caveats import Caveat
from jaxleslie._errors import InputError
from jaxleslie._parameters.tree import assemble
from jaxleslie._storage import tags

INLINE = 256
"""Arrays up to this size stand in the JSON itself."""


def _is_record(thing: Any) -> bool:
    return dataclasses.is_dataclass(thing) and not inspect.isclass(thing)


def _alike(first: Any, second: Any) -> bool:
    """Whether two things are one, or are functions made by one definition from the same objects."""

    def ingredients(function: Any) -> list[int]:
        held = [cell.cell_contents for cell in function.__closure__ or ()]
        defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        return [id(own) for own in (function.__code__, *held, *defaults)]

    if inspect.isfunction(first) and inspect.isfunction(second):
        return ingredients(first) == ingredients(second)
    return first is second


def _claim(tag: str, thing: Any, claimed: dict[str, Any]) -> str:
    """`tag`, unless it already stands for something else: a file keeps only the names of a user's own parts."""
    if not _alike(claimed.setdefault(tag, thing), thing):
        raise InputError(
            f"Two different functions or classes of your own are both called {tag.removeprefix('custom.')}, "
            "and a saved file knows them only by name. Define each with `def` or `class`, under a name of its own."
        )
    return tag


def encode(thing: Any, arrays: dict[str, np.ndarray] | None, claimed: dict[str, Any] | None = None) -> Any:
    """JSON for `thing`. Large arrays go into `arrays`, if that is given. `claimed` holds what each tag so far means."""
    claimed = {} if claimed is None else claimed
    if isinstance(thing, np.generic):
        thing = thing.item()
    if isinstance(thing, Caveat):
        return {"caveat": list(thing.__getnewargs__())}
    if isinstance(thing, float) and not math.isfinite(thing):
        return {"float": str(thing)}
    if thing is None or isinstance(thing, bool | int | float | str):
        return thing
    if isinstance(thing, np.ndarray | jax.Array):
        array = np.asarray(thing)
        if arrays is None or array.size <= INLINE:
            values = [encode(own, None) for own in array.ravel().tolist()]
            return {"values": values, "shape": array.shape, "dtype": array.dtype.str}
        arrays[key := f"array{len(arrays)}"] = array
        return {"array": key}
    if isinstance(thing, list | tuple):
        return {"list" if isinstance(thing, list) else "tuple": [encode(item, arrays, claimed) for item in thing]}
    if isinstance(thing, dict):
        return {"dict": [[encode(key, arrays), encode(item, arrays, claimed)] for key, item in thing.items()]}
    if _is_record(thing):
        fields = {
            name: encode(getattr(thing, own.name), arrays, claimed) for name, own in tags.stored_fields(thing).items()
        }
        return {"class": _claim(tags.tag_of(type(thing)), type(thing), claimed), "fields": fields}
    if callable(thing):
        return {"function": _claim(tags.tag_of(thing), thing, claimed)}
    raise InputError(f"A {type(thing).__name__} cannot be saved. Keep to numbers, text, arrays and modules in a model.")


def decode(stored: Any, arrays: Any, custom: Iterable[Any] = ()) -> Any:
    custom = list(custom)
    known = tags.known() | {tags.custom_tag(own): own for own in custom}

    def named(tag: str) -> Any:
        for own in (own for own in custom if tags.custom_tag(own) == tag):
            _claim(tag, own, known)
        if tag in known:
            return known[tag]
        if tag.startswith("custom."):
            raise InputError(
                f"It uses {tag.removeprefix('custom.')}, which is not part of jaxleslie. Pass that in `custom`."
            )
        raise InputError(f"It uses {tag}, which this release does not have. Upgrade jaxleslie.")

    def record(tag: str, given: dict[str, Any]) -> Any:
        fields = tags.stored_fields(cls := named(tag))
        for name in sorted(set(given) - set(fields)) if tag in tags.CLASSES else ():
            raise InputError(f"Its {tag} has `{name}`, which this release does not know. Upgrade jaxleslie.")
        found = {own.name: read(given[name]) if name in given else tags.default_of(own) for name, own in fields.items()}
        if tag == "Parameter" and found["rank"] is None:  # written before ranks were kept
            found["rank"] = np.ndim(found["value"])
        return assemble(cls, found)

    def read(node: Any) -> Any:
        match node:
            case {"float": text}:
                return float(text)
            case {"caveat": parts}:
                return Caveat(*parts)
            case {"values": values, "dtype": dtype, "shape": shape}:
                return np.array([read(own) for own in values], dtype).reshape(shape)
            case {"array": key}:
                return arrays[key]
            case {"dict": pairs}:
                return {read(key): read(item) for key, item in pairs}
            case {"class": tag, "fields": given}:
                return record(tag, given)
            case {"function": tag}:
                return named(tag)
            case {"list": items}:
                return [read(item) for item in items]
            case dict():
                return tuple(read(item) for item in node["tuple"])
        return node

    return read(stored)


def describes(stored: Any, thing: Any) -> bool:
    """Whether `stored`, which any release may have encoded, stands for `thing`.

    A field that was not stored must hold its default. One declared with `compare=False` changes no result,
    and is passed over.
    """
    match stored:
        case {"class": tag, "fields": given} if _is_record(thing):
            fields = tags.stored_fields(thing)
            if tag != tags.tag_of(type(thing)) or set(given) - set(fields):
                return False
            return all(_field_agrees(given, name, own, thing) for name, own in fields.items() if own.compare)
        case {"list": items} | {"tuple": items} if isinstance(thing, list | tuple):
            return len(items) == len(thing) and all(map(describes, items, thing))
        case {"dict": pairs} if isinstance(thing, dict):
            return describes({"list": [{"list": pair} for pair in pairs]}, list(thing.items()))
    return json.dumps(stored) == json.dumps(encode(thing, None))


def _field_agrees(given: dict[str, Any], name: str, field: dataclasses.Field[Any], thing: Any) -> bool:
    try:
        stored = given[name] if name in given else encode(tags.default_of(field), None)
    except KeyError:
        return False
    return describes(stored, getattr(thing, field.name))
