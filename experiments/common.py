"""What the experiments share: paths, printing and saving."""

import argparse
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd

matplotlib.use("Agg")
ROOT = Path(__file__).resolve().parents[1]
DATA, REFERENCE = ROOT / "data", ROOT / "tests" / "reference"
HOOPOE = ["juvenile", "adult", "immigrants"]
HOOPOE += [f"{rate}[{age}]" for rate in ("recapture", "productivity") for age in ("yearling", "older")]


def arguments(description: str | None, name: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("results") / name, help="the folder for tables and figures")
    return parser


def published(name: str) -> pd.DataFrame:
    return pd.read_csv(ROOT / "experiments" / "published" / f"{name}.csv")


class Output:
    """Prints each table, and keeps it and each figure in a folder."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)

    def table(self, name: str, title: str, rows: Any, digits: int = 3) -> pd.DataFrame:
        table = pd.DataFrame(rows)
        table.to_csv(self.folder / f"{name}.csv", index=False)
        text = table.to_string(index=False, na_rep="-", float_format=lambda x: f"{x:.{digits}f}")
        print(f"\n## {title}\n{text}", flush=True)
        return table

    def figure(self, name: str, axes: Any) -> None:
        import matplotlib.pyplot as plt

        figure = (axes.flat[0] if hasattr(axes, "flat") else axes).figure
        figure.savefig(self.folder / f"{name}.png", dpi=130)
        plt.close(figure)
