"""A folder of results: tidy CSVs, figures, the saved result, and one self-contained HTML page."""

import base64
import html
import io
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxleslie import plot
from jaxleslie._account import account_of, by_source, doubts
from jaxleslie._bayes.posterior import Posterior
from jaxleslie._caveats import Caveat, reworded, without
from jaxleslie._checks.refits import Diagnostic
from jaxleslie._demography.analysis import Analysis
from jaxleslie._errors import InputError
from jaxleslie._estimation.fit_record import versions
from jaxleslie._files import check_folder, csv_bytes, write_all
from jaxleslie._forecast.forecast import Forecast
from jaxleslie._search.ranking import Grid
from jaxleslie._storage.saved import archive
from jaxleslie._text import Columns, Displayed, html_list, html_table
from jaxleslie._uncertainty.fit import Fit
from jaxleslie._uncertainty.intervals import Intervals
from jaxleslie._uncertainty.profile_curves import Profile, Surface

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h2 { border-bottom: 1px solid #ddd; margin-top: 2.2rem } h3 { margin: 1.4rem 0 .3rem }
.warnings { background: #fff4e5; border-left: 4px solid #d55e00; padding: .1rem 1rem }
.warnings.none { background: #eef8f3; border-color: #009e73 } .warnings h2 { border: 0; margin: .6rem 0 0 }
.scroll { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px }
th, td { padding: .15rem .7rem; text-align: right; white-space: nowrap } th { border-bottom: 1px solid #888 }
th:first-child, td:first-child { text-align: left } tbody tr:nth-child(even) { background: #f6f6f6 }
img { max-width: 100% } .facts { white-space: pre-wrap } footer { color: #666; font-size: 13px; margin: 3rem 0 }
"""


@dataclass
class _Page:
    files: dict[str, bytes] = field(default_factory=dict)
    body: list[str] = field(default_factory=list)

    def _add(self, stem: str, suffix: str, content: bytes) -> None:
        names = (f"{stem}{suffix}", *(f"{stem}_{n}{suffix}" for n in range(2, len(self.files) + 3)))
        self.files[next(name for name in names if name not in self.files)] = content

    def section(self, title: str, result: Displayed, stem: str) -> None:
        """A result's heading and short table on the page, and its whole table as a CSV."""
        facts = html.escape("\n".join(result._heading()))
        self.body.append(f'<h2>{html.escape(title)}</h2><p class="facts">{facts}</p>')
        self.show(result._shown())
        self.csv(stem, result._columns())

    def show(self, columns: Columns, title: str = "") -> None:
        if len(list(columns)):
            self.body.append(
                f"<h3>{html.escape(title)}</h3>" * bool(title) + f'<div class="scroll">{html_table(columns)}</div>'
            )

    def csv(self, stem: str, columns: Columns) -> None:
        self._add(stem, ".csv", csv_bytes(columns))

    def figure(self, stem: str, caption: str, draw: Callable[..., Any], *arguments: Any, **options: Any) -> None:
        figure, image = Figure(), io.BytesIO()
        draw(*arguments, ax=figure, **options)
        figure.savefig(image, format="png", dpi=130)
        self._add(stem, ".png", image.getvalue())
        source, text = base64.b64encode(image.getvalue()).decode(), html.escape(caption)
        self.body.append(
            f'<h3>{text}</h3><img alt="{text}" width="{int(88 * figure.get_figwidth())}" '
            f'src="data:image/png;base64,{source}">'
        )

    def save(self, stem: str, result: Any) -> None:
        self._add(stem, ".npz", archive(result))


def _trajectories(page: _Page, result: Fit | Posterior) -> None:
    page.csv("predictions", result.predictions())
    page.figure("fit", "Observations and fitted values, with 95% bands", plot.fit, result)
    if len(result.counts.years) > 1:
        page.csv("rates", result.rates())
        page.figure("rates", "Effects on the life table and long-run growth rate, with 95% bands", plot.rates, result)


def _fit(page: _Page, fit: Fit, title: str = "Fit") -> None:
    page.section(f"{title}, with 95% Wald intervals", fit, "parameters")
    _trajectories(page, fit)
    page.csv("residuals", fit.residuals())
    page.figure("residuals", "Residuals", plot.residuals, fit)
    page.figure("age_structure", "Fitted age structure", plot.age_structure, fit)
    page.save("fit", fit)


def _grid(page: _Page, grid: Grid) -> None:
    page.section("Models, best first", grid, "models")
    page.save("grid", grid)
    if not grid._has_best:
        return
    page.figure("ranking", "Ranking", plot.ranking, grid)
    if len(support := grid.support()):
        page.csv("support", support)
        page.figure("breakpoints", "Breakpoint map", plot.breakpoints, grid)
    _fit(page, grid.best, "Best model")
    if len(grid.counts.years) > 1:
        page.csv("averaged_rates", grid.averaged_rates())
        page.figure("averaged_rates", "Model-averaged effects and growth rate, with 95% bands", plot.rates, grid)


def _add(page: _Page, result: Any) -> None:
    if isinstance(result, Fit):
        _fit(page, result)
    elif isinstance(result, Grid):
        _grid(page, result)
    elif isinstance(result, Posterior):
        page.section("Posterior, with 95% intervals", result, "posterior")
        page.figure("posterior", "Posterior distributions", plot.posterior, result, result.names[:40])
        _trajectories(page, result)
        page.show(check := result.predictive_check(), "Posterior predictive check")
        page.csv("predictive_check", check)
        page.save("posterior", result)
    elif isinstance(result, Intervals):
        page.section(f"{result.method.capitalize()} intervals", result, f"intervals_{result.method}")
        if isinstance(result, Profile):
            page.csv("profiles", result.points)
            page.figure("profiles", "Profiles, in total and by series", plot.profile, result, by_series=True)
    elif isinstance(result, Surface):
        page.section("Profile surface", result, "surface")
        page.figure("surface", "Profile deviance", plot.surface, result)
    elif isinstance(result, Forecast):
        page.section("Forecast", result, "forecast")
        page.figure("forecast", f"Median and {100 * result.level:g}% interval", plot.forecast, result)
        page.save("forecast", result)
    elif isinstance(result, Analysis):
        page.section("Matrix analysis", result, "stages")
        size = len(result.labels)
        entries = {"to": np.repeat(result.labels, size), "from": np.tile(result.labels, size)}
        page.csv(
            "entries",
            entries | {name: getattr(result, name).ravel() for name in ("matrix", "sensitivity", "elasticity")},
        )
    elif isinstance(result, Diagnostic):
        page.section("Check", result, result.title.split(",")[0].lower().replace(" ", "_"))
    else:
        raise InputError(f"A report cannot show a {type(result).__name__}.")


def report(folder: str | os.PathLike[str], *results: Any) -> Path:
    """Write results to a folder, and return the path of `report.html`, on which their warnings come first.

    Files that would be replaced move to `previous/N` within the folder.
    """
    if not results:
        raise InputError("Give one result or more to report.")
    folder, page = Path(folder), _Page()
    check_folder(folder)
    account = account_of(*results)
    warnings: list[Caveat] = doubts(account)
    for result in results:
        _add(page, result)
        warnings += result.warnings
        if isinstance(result, Grid) and result._has_best:
            warnings += [
                reworded(own, f"Best model. {own.message}") for own in without(result.best.warnings, "overfitted")
            ]
    if sources := by_source(account):
        page.body.append("<h2>What was read</h2>")
        page.body += [f"<h3>{html.escape(source)}</h3>{html_list(own)}" for source, own in sources.items()]
    models = getattr(results[0], "models", None) or [own for own in [getattr(results[0], "model", None)] if own]
    title = html.escape(", ".join(dict.fromkeys(model.name for model in models if model.name)) or "jaxleslie report")
    made_with = ", ".join(f"{name} {own}" for name, own in getattr(results[0], "versions", versions()).items())
    listed = html_list(list(dict.fromkeys(warnings))) or "<p>None.</p>"
    page.files["report.html"] = (
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; img-src data:; '
        "style-src 'unsafe-inline'\">"
        f"<title>{title}</title><style>{STYLE}</style></head><body><h1>{title}</h1>"
        f'<div class="warnings{" none" * (not warnings)}"><h2>Warnings</h2>{listed}</div>'
        f"{''.join(page.body)}<footer>Made with {html.escape(made_with)}.</footer></body></html>"
    ).encode()
    return write_all(folder, page.files) / "report.html"
