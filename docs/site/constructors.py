"""Gives the reference the arguments of model parts, whose constructors exist only once Equinox has made them."""

import inspect
from typing import Any

import equinox as eqx
import griffe

import jaxleslie as jl


def shown(default: Any) -> str | None:
    if default is inspect.Parameter.empty:
        return None
    return repr(default) if isinstance(default, str | int | float | tuple | None) else "..."


class Constructors(griffe.Extension):
    """Gives each public Equinox class its real `__init__`."""

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        real = getattr(jl, cls.name) if cls.name in jl.__all__ else None
        if real is None or cls.path != f"{real.__module__}.{real.__name__}" or not issubclass(real, eqx.Module):
            return
        parameters = [
            griffe.Parameter(own.name, kind=griffe.ParameterKind[own.kind.name.lower()], default=shown(own.default))
            for own in inspect.signature(real.__init__).parameters.values()
        ]
        cls.set_member("__init__", griffe.Function("__init__", parameters=griffe.Parameters(*parameters)))
