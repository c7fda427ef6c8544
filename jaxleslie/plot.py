"""Plots of results. Each takes matplotlib axes as `ax` (or a figure, or nothing) and returns the axes it drew on.

A plot with several panels takes and returns an array of axes; one with a single panel, a single axes.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.ticker import MaxNLocator

from jaxleslie._bayes.posterior import Posterior
from jaxleslie._errors import InputError, choose
from jaxleslie._estimation.central_intervals import normal_quantile
from jaxleslie._forecast.forecast import Forecast
from jaxleslie._model.likelihood import years_of
from jaxleslie._search.ranking import Grid
from jaxleslie._uncertainty.fit import Fit
from jaxleslie._uncertainty.profile_curves import Profile, Surface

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
    "surface",
]

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")


def _text(name: Any) -> str:
    """A user's name as plain text: no mathematics, and no leading underscore to hide it from a legend."""
    text = str(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def _colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def _panels(ax: Any, count: int, size: tuple[float, float] = (3.7, 2.8), across: int = 3) -> list[Axes]:
    if ax is None or isinstance(ax, FigureBase):
        columns = min(count, 2 if count == 4 and across == 3 else across)
        rows, scale = -(-count // columns), 1.5 if count == 1 else 1
        if ax is None:
            import matplotlib.pyplot as plt

            ax = plt.figure()
        if ax.figure is ax:
            ax.set_size_inches(scale * size[0] * columns, scale * size[1] * rows)
            ax.set_layout_engine("constrained")
        ax = [ax.add_subplot(rows, columns, i + 1) for i in range(count)]
        for own in ax:
            own.spines[["top", "right"]].set_visible(False)
    panels = list(np.ravel(ax))
    if len(panels) != count:
        raise InputError(
            f"This plot has {count} panels, but {len(panels)} axes were given. Pass {count}, or choose what to show."
        )
    return panels


def _result(panels: list[Axes]) -> Any:
    return panels[0] if len(panels) == 1 else np.array(panels)


def _chosen(wanted: Any, available: Sequence[str], what: str) -> list[str]:
    names = list(dict.fromkeys(available)) if wanted is None else [wanted] if isinstance(wanted, str) else list(wanted)
    for name in names:
        choose(name, dict.fromkeys(available), what)
    return names


def _years(ax: Axes, title: Any = "") -> None:
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    ax.set(xlabel="Year", title=_text(title))


def fit(result: Fit | Posterior, series: Any = None, *, level: float = 0.95, ax: Any = None) -> Any:
    """Observations, with the fitted line and its confidence band.

    `series` may also be "total", the whole population.
    """
    table = result.predictions(level=level)
    observed = [part.name for part in result.model.observations if part.name in set(table.quantity)]
    names = _chosen(series or observed or None, list(table.quantity), "series")
    panels = _panels(ax, len(names))
    for own, name in zip(panels, names, strict=True):
        rows = table[table.quantity == name]
        own.fill_between(rows.year, rows.lower, rows.upper, color=_colour(0), alpha=0.2, linewidth=0)
        own.plot(rows.year, rows.estimate, color=_colour(0))
        highest = rows.estimate.max()
        if name in result.counts.series:
            data = result.counts[name]
            own.plot(data.years, data.values, "o", color="black", markersize=3.5)
            highest = max(highest, data.values.max())
        for year in result.model.breakpoints:
            own.axvline(year, color="0.75", linestyle=":", linewidth=1, zorder=0)
        own.set_ylim(0, min(own.get_ylim()[1], 2.5 * highest))
        _years(own, name)
    return _result(panels)


def rates(result: Fit | Posterior | Grid, quantities: Any = None, *, level: float = 0.95, ax: Any = None) -> Any:
    """Each effect, and the long-run growth rate, over time. For a grid they are model-averaged."""
    table = (result.averaged_rates if isinstance(result, Grid) else result.rates)(level=level)
    names = _chosen(quantities, list(table.quantity), "quantity")
    panels = _panels(ax, len(names))
    for own, name in zip(panels, names, strict=True):
        rows = table[table.quantity == name]
        edges = np.append(rows.year, rows.year.max() + 1)
        lower, upper = (np.repeat(side.to_numpy(), 2) for side in (rows.lower, rows.upper))
        own.fill_between(np.repeat(edges, 2)[1:-1], lower, upper, color=_colour(0), alpha=0.2, linewidth=0)
        own.stairs(rows.estimate, edges, baseline=None, color=_colour(0), linewidth=1.6)
        own.use_sticky_edges = False
        own.margins(y=0.08)
        if name.startswith("growth_rate"):
            own.axhline(1, color="0.6", linewidth=0.8, zorder=0)
        _years(own, name)
    return _result(panels)


def residuals(result: Fit, series: Any = None, *, ax: Any = None) -> Any:
    """Standardised residuals by year. Long runs on one side mean that the model misses something."""
    table = result.residuals()
    names = _chosen(series, list(table.series), "series")
    panels = _panels(ax, len(names))
    for own, name in zip(panels, names, strict=True):
        rows = table[table.series == name]
        own.axhspan(-2, 2, color="0.94", zorder=0)
        own.axhline(0, color="0.5", linewidth=0.8)
        own.vlines(rows.year, 0, rows.residual, color=_colour(0), linewidth=1)
        own.plot(rows.year, rows.residual, "o", color=_colour(0), markersize=4)
        own.set_ylabel("Residual (sd)")
        _years(own, name)
    return _result(panels)


def age_structure(result: Fit, *, stage: str | None = None, region: Any = None, ax: Any = None) -> Axes:
    """The fitted share of each age, year by year."""
    (own,), census = _panels(ax, 1, (4.4, 2.6)), result.project()
    numbers = (census.abundance * census.axes.mask(None, stage, region, "the plot")).sum(axis=(1, 2))
    years, ages = np.array(years_of(result.model, result.counts)), np.arange(numbers.shape[1])
    mesh = own.pcolormesh(years, ages, 100 * (numbers / numbers.sum(axis=1, keepdims=True)).T, cmap="Blues", vmin=0)
    own.figure.colorbar(mesh, ax=own, label="Share of the population (%)")
    own.yaxis.set_major_locator(MaxNLocator(integer=True))
    own.set_ylabel("Age")
    _years(own, "Age structure")
    return own


def profile(result: Profile, names: Any = None, *, by_series: bool = False, ax: Any = None) -> Any:
    """Profile deviances and their threshold. `by_series` adds each series' part, which shows where series disagree."""
    table = result.curves()
    names = _chosen(names, list(table.name), "profiled quantity")
    panels, threshold = _panels(ax, len(names), (2.9, 2.2), 4), normal_quantile(result.level) ** 2
    for own, name in zip(panels, names, strict=True):
        for i, (series, rows) in enumerate(table[table.name == name].groupby("series", sort=False)):
            if by_series or not series:
                style: Any = (
                    {"color": _colour(i - 1), "linewidth": 1.1} if series else {"color": "black", "linewidth": 1.8}
                )
                own.plot(rows.value, rows.deviance, label=_text(series or "total"), **style)
        own.axhline(threshold, color="0.6", linestyle="--", linewidth=0.8)
        own.xaxis.set_major_locator(MaxNLocator(4))
        own.set(xlabel=_text(name), ylabel="Deviance")
    if by_series:
        panels[0].legend(fontsize="x-small", frameon=False)
    return _result(panels)


def surface(result: Surface, *, ax: Any = None) -> Axes:
    """Contours of the profile deviance, with the joint 95% region outlined."""
    (own,), joint = _panels(ax, 1, (3.9, 3)), -2 * np.log(0.05)
    filled = own.contourf(
        result.x,
        result.y,
        result.deviance.T,
        [0, 1, 3, joint, 10, 20, 40, 80],
        extend="both",
        norm="symlog",
        cmap="Blues_r",
    )
    own.clabel(
        own.contour(result.x, result.y, result.deviance.T, [joint], colors="black", linewidths=1), fmt=lambda _: "95%"
    )
    own.plot(*result.estimate, "+", color=_colour(4), markersize=10, markeredgewidth=2)
    own.figure.colorbar(filled, ax=own, label="Deviance", format="%.0f")
    own.set(xlabel=_text(result.names[0]), ylabel=_text(result.names[1]))
    return own


def ranking(result: Grid, *, models: int = 36, ax: Any = None) -> Axes:
    """The AICc of the best `models`, less that of the very best: one row for each set of breakpoints."""
    shown = result._leaders(models)
    table, kinds = result._ranked(slice(len(shown))), [result._variant(row) for row in shown]
    rows = [own or "none" for own in table["breakpoints"]]
    if len(set(rows)) == 1:
        rows, kinds = kinds, [""] * len(kinds)
    order = list(dict.fromkeys(rows))
    (own,) = _panels(ax, 1, (4.6, 1 + 0.16 * max(len(order), 6)))
    for i, kind in enumerate(dict.fromkeys(kinds)):
        members = [j for j in range(len(shown)) if kinds[j] == kind]
        own.plot(
            table["delta_aicc"][members],
            [order.index(rows[j]) for j in members],
            "os^Dv"[i % 5],
            color=_colour(i),
            label=_text(kind),
        )
    own.set_yticks(range(len(order)), map(_text, order))
    own.set(xlabel="AICc less the best model's", ylim=(len(order) - 0.4, -0.6))
    own.grid(axis="y", color="0.92")
    if len(set(kinds)) > 1:
        own.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return own


def breakpoints(result: Grid, *, ax: Any = None) -> Axes:
    """The breakpoint map: each year's weight of evidence for a change, by the breakpoint's place in its model."""
    (own,), years = _panels(ax, 1, (4.6, 2.2)), result.support().year.to_numpy()
    weights, below = result.weights(), np.zeros(len(years))
    for i, column in enumerate(result.rows.T):
        support = np.array([weights[column == year].sum() for year in years])
        if support.sum() > 1e-3:
            own.bar(years, support, bottom=below, color=_colour(i), label=f"change {i + 1}")
            below += support
    own.plot(years, np.zeros(len(years)), "|", color="black", clip_on=False, label="searched")
    own.set(ylim=(0, 1.02), ylabel="Summed AICc weight")
    own.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    _years(own, "Support for a breakpoint")
    return own


def posterior(result: Posterior, names: Any = None, *, ax: Any = None) -> Any:
    """A histogram of each parameter's draws."""
    names = _chosen(names, result.names, "sampled parameter")
    panels = _panels(ax, len(names), (2.7, 1.9), 4)
    for own, name in zip(panels, names, strict=True):
        draws = result[name]
        whole = np.all(draws % 1 == 0)
        bins = (
            np.arange(draws.min() - 0.5, draws.max() + 1)
            if whole
            else np.linspace(np.quantile(draws, 0.002), np.quantile(draws, 0.998) + 1e-12, 31)
        )
        own.hist(draws, bins.tolist(), color=_colour(0), density=True)
        own.xaxis.set_major_locator(MaxNLocator(4, integer=bool(whole), min_n_ticks=1))
        own.ticklabel_format(axis="x", useOffset=False)
        own.set(xlabel=_text(name), yticks=[])
    return _result(panels)


def forecast(result: Forecast, *, ax: Any = None) -> Axes:
    """The fitted population and each scenario's median and interval, on a log scale, with the quasi-extinction
    threshold."""
    (own,), table = _panels(ax, 1, (4.8, 2.7)), result.table()
    lines = [("fitted", result.history(), "0.25")]
    lines += [(name, table[table.scenario == name], _colour(i)) for i, name in enumerate(result.paths)]
    for name, rows, colour in lines:
        own.fill_between(rows.year, rows.lower, rows.upper, color=colour, alpha=0.18, linewidth=0)
        own.plot(rows.year, rows["median"], color=colour, label=_text(name))
    if result.threshold > 0:
        own.axhline(result.threshold, color="0.4", linestyle="--", linewidth=1, label="quasi-extinction")
    own.set(yscale="log", ylabel="Animals")
    own.set_ylim(bottom=max(own.get_ylim()[0], min(result.threshold, np.median(result.past[:, -1])) / 20))
    own.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    _years(own)
    return own
