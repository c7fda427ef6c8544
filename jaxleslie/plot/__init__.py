"""Plots of results. Each takes matplotlib axes as `ax` (or a figure, or nothing) and returns the axes it drew on.

A plot with several panels takes and returns an array of axes; one with a single panel, a single axes.
"""

from jaxleslie.plot._evidence import breakpoints, posterior, profile, ranking, surface
from jaxleslie.plot._histories import age_structure, fit, forecast, rates, residuals
from jaxleslie.plot._sites import sites

__all__ = [
    "age_structure",
    "breakpoints",
    "fit",
    "forecast",
    "posterior",
    "profile",
    "ranking",
    "rates",
    "residuals",
    "sites",
    "surface",
]
