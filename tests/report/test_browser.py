"""The report as a browser lays it out, on a desk and on a phone."""

import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace

import pytest

import jaxleslie as jl

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
FLAGS += " --disable-component-update --disable-sync" + " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
# The report allows no scripts, so a page around it does the measuring.
MEASURE = """<pre></pre><script>onload = () => document.querySelector("pre").textContent = JSON.stringify(
  [...document.querySelectorAll("iframe")].map(({contentDocument: page}) => ({
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    tops: [".answer p", "img[alt=Counts]", "img[alt=Rates]", ".warnings", "table"].map(
      own => page.querySelector(own).getBoundingClientRect().top),
    images: [...page.images].map(own => [own.naturalWidth, own.width, own.height]),
    warnings: page.querySelector(".warnings").innerText,
  })))</script>"""


@pytest.mark.slow
@pytest.mark.skipif(BROWSER is None, reason="Chromium is not on the PATH")
def test_the_answer_leads_and_nothing_spills_wide_or_narrow(small, tmp_path):
    name = "<i>" + "long_name_" * 12
    page = jl.report(tmp_path, replace(small, notes=(jl.Caveat("odd", name, ""),))).read_text("utf-8")
    frames = "".join(f'<iframe width="{width}" srcdoc="{html.escape(page)}"></iframe>' for width in (1200, 360))
    (tmp_path / "frames.html").write_text(f'<meta charset="utf-8">{frames}{MEASURE}', "utf-8")
    command = [BROWSER, *FLAGS.split(), f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    shown = subprocess.run(
        [*command, (tmp_path / "frames.html").as_uri()], capture_output=True, timeout=120, check=True
    )
    wide, narrow = json.loads(html.unescape(re.search(r"<pre>(.*?)</pre>", shown.stdout.decode(), re.DOTALL)[1]))

    for found in (wide, narrow):
        assert found["overflow"] == 0
        assert found["tops"] == sorted(set(found["tops"]))
        assert name in found["warnings"]
        assert len(found["images"]) == 4
        assert all(natural > 0 for natural, _, _ in found["images"])
    # The counts and the rates lie side by side on a desk, and are stacked on a phone so that they stay legible.
    assert [width > height for _, width, height in wide["images"][:2] + narrow["images"][:2]] == [
        True,
        True,
        False,
        False,
    ]
