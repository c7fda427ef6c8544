"""A page being written, and the files that go beside it."""

import base64
import html
import io
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from matplotlib.figure import Figure

from jaxleslie._files import csv_bytes
from jaxleslie._storage.saved import archive
from jaxleslie._text import Columns, Displayed, html_table

NARROW = "(max-width: 40rem)"
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 62rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere }
h2 { border-bottom: 1px solid #ddd; margin-top: 2.2rem } h3 { margin: 1.4rem 0 .3rem }
.answer { font-size: 18px; max-width: 50rem }
.warnings { background: #fff4e5; border-left: 4px solid #d55e00; padding: .1rem 1rem; margin-top: 1.5rem }
.warnings.none { background: #eef8f3; border-color: #009e73 } .warnings h2 { border: 0; margin: .6rem 0 0 }
ul { padding-left: 1.2rem } .scroll { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px }
th, td { padding: .15rem .7rem; text-align: right; white-space: nowrap } th { border-bottom: 1px solid #888 }
th:first-child, td:first-child { text-align: left } tbody tr:nth-child(even) { background: #f6f6f6 }
figure { margin: 1.4rem 0 } figcaption { margin-bottom: .3rem } figcaption span, .note, footer { color: #555 }
img { max-width: 100% } .scroll img { min-width: 32rem } .facts { white-space: pre-wrap }
footer { font-size: 13px; margin: 3rem 0 }
@media (max-width: 40rem) { body { margin: 1rem auto } .answer { font-size: 16px } picture img { width: 100% } }
"""


def _png(figure: Figure, dpi: int = 130) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=dpi)
    return image.getvalue()


def _address(png: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"


def _stacked(figure: Figure) -> bytes:
    """The figure with its panels one above another, for a narrow screen."""
    rows = figure.add_gridspec(len(figure.axes), 1)
    for i, panel in enumerate(figure.axes):
        panel.set_subplotspec(rows[i])
    figure.set_size_inches(4, 2.4 * len(figure.axes))
    return _png(figure)


@dataclass
class Document:
    """`top` holds the pictures that open the page, and `body` all that follows its warnings."""

    files: dict[str, bytes] = field(default_factory=dict)
    top: list[str] = field(default_factory=list)
    body: list[str] = field(default_factory=list)

    def _add(self, stem: str, suffix: str, content: bytes) -> None:
        names = (f"{stem}{suffix}", *(f"{stem}_{n}{suffix}" for n in range(2, len(self.files) + 3)))
        self.files[next(name for name in names if name not in self.files)] = content

    def heading(self, title: str, facts: str = "") -> None:
        self.body.append(f"<h2>{html.escape(title)}</h2>" + f'<p class="facts">{html.escape(facts)}</p>' * bool(facts))

    def section(self, title: str, result: Displayed, stem: str) -> None:
        """A result's heading and short table on the page, and its whole table as a CSV."""
        self.heading(title, "\n".join(result._heading()))
        self.show(result._shown())
        self.csv(stem, result._columns())

    def show(self, columns: Columns, title: str = "", note: str = "") -> None:
        if len(list(columns)):
            self.body.append(
                f"<h3>{html.escape(title)}</h3>" * bool(title)
                + f'<p class="note">{html.escape(note)}</p>' * bool(note)
                + f'<div class="scroll">{html_table(columns)}</div>'
            )

    def csv(self, stem: str, columns: Columns) -> None:
        if len(list(columns)):
            self._add(stem, ".csv", csv_bytes(columns))

    def figure(
        self, stem: str, caption: str, draw: Callable[..., Any], *arguments: Any, top: bool = False, **options: Any
    ) -> None:
        """A picture on the page and as a PNG. The caption's first sentence is its title."""
        figure = Figure()
        draw(*arguments, ax=figure, **options)
        self._add(stem, ".png", png := _png(figure))
        title, _, rest = html.escape(caption).partition(". ")
        image = f'<img alt="{title}" width="{int(88 * figure.get_figwidth())}" src="{_address(png)}">'
        if top and len(figure.axes) > 1:
            image = f'<picture><source media="{NARROW}" srcset="{_address(_stacked(figure))}">{image}</picture>'
        elif figure.get_figwidth() > 7.5:
            image = f'<div class="scroll">{image}</div>'
        shown = f"<figure><figcaption><b>{title}.</b> <span>{rest}</span></figcaption>{image}</figure>"
        (self.top if top else self.body).append(shown)

    def save(self, stem: str, result: Any) -> None:
        self._add(stem, ".npz", archive(result))
