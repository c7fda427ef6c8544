"""The R page's examples run, and give data frames that hold the tutorial's answer."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import toy
from test_docs import blocks

from jaxleslie._cli.main import main

DOCS = toy.ROOT / "docs"
# The tutorial's counts are simulated with survival a tenth lower from 2012.
CHECKS = """
stopifnot(
  is.integer(surveys$calves), anyNA(surveys$calves),
  sapply(list(effects, rates, estimates, limits, residuals, written), is.data.frame),
  is.logical(estimates$at_bound), is.data.frame(to_r(counts$table())),
  is.numeric(probability), probability > 0.99,
  effects$lower[1] < -0.1, effects$upper[1] > -0.1,
  all.equal(written$change, effects$change, tolerance = 1e-4),
  limits$lower < limits$upper, abs(limits$estimate - 0.9) < 0.03,
  nrow(residuals) == sum(!is.na(surveys[-1])),
  is.numeric(py_to_r(fit$se$tolist()))
)
"""


@pytest.mark.slow
@pytest.mark.skipif(not os.environ.get("JAXLESLIE_TEST_R"), reason="set JAXLESLIE_TEST_R to run the R page")
def test_the_r_page_runs(tmp_path, monkeypatch):
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", "library(reticulate)"]).returncode:
        pytest.skip("R or reticulate is absent")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("RETICULATE_PYTHON", sys.executable)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    for _, title, text in blocks(DOCS / "tutorial.md"):
        if title:
            Path(title).write_text(text)
    assert main(["init", "life_table.csv", "counts.csv"]) == 0

    code = [text for language, _, text in blocks(DOCS / "r.md") if language == "r"]
    Path("page.R").write_text("\n".join([*code, CHECKS]))
    run = subprocess.run(["Rscript", "page.R"], capture_output=True, text=True, timeout=600)
    assert run.returncode == 0, run.stdout + run.stderr
    assert "lasting change" in run.stdout
