"""Which limits a fit is shown with."""

from collections.abc import Sequence
from typing import Any

from jaxleslie._uncertainty.fit import Fit
from jaxleslie._uncertainty.intervals import Intervals


def intervals(fit: Fit, beside: Sequence[Any] = ()) -> Intervals:
    """The last intervals for all of the fit's parameters among the results `beside` it, or else its own."""
    given = [own for own in beside if isinstance(own, Intervals) and own.fit is fit]
    return next((own for own in given[::-1] if tuple(own.columns["name"]) == fit.names), None) or fit.confint()


def rates(result: Any) -> Any:
    return result.rates()
