"""The manual's examples run, and its reference is complete."""

import re
import shlex

import jax
import matplotlib.pyplot as plt
import pytest
import toy

import jaxleslie as jl
from jaxleslie._cli.arguments import parser
from jaxleslie._cli.main import main

PAGES = [toy.ROOT / "README.md", *sorted((toy.ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w+)(?: title=(\S+))?\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    """Python blocks run in order. A titled block is a file; commands run in `console` blocks, and parse in `sh` ones."""
    monkeypatch.chdir(tmp_path)
    scope = {}
    with jax.numpy_rank_promotion("allow"):
        for language, title, text in blocks(page):
            if title:
                (tmp_path / title).write_text(text)
            elif language == "python":
                exec(compile(text, str(page), "exec"), scope)
            for command in re.findall(r"^jaxleslie (.*)", text, re.MULTILINE) if language in ("sh", "console") else ():
                arguments = shlex.split(command, comments=True)
                assert main(arguments) == 0 if language == "console" else parser().parse_args(arguments)
    plt.close("all")


def test_links_resolve():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_api_page_lists_every_public_name():
    text = (toy.ROOT / "docs" / "api.md").read_text()
    assert [name for name in (*jl.__all__, *jl.plot.__all__) if not re.search(rf"`(plot\.)?{name}\b", text)] == []
