"""MkDocs hooks that make a site of the README, the manual and the docstrings, leaving the pages as plain Markdown."""

import inspect
import json
import re
from functools import cached_property
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import jaxleslie as jl

ROOT = Path(__file__).resolve().parents[2]
DOCS, README = ROOT / "docs", ROOT / "README.md"
FENCE = re.compile(r"(^```.*?^```)", re.MULTILINE | re.DOTALL)
log = get_plugin_logger("manual")


def manual() -> list[Any]:
    """The README's Manual table as navigation, followed by any page that the table lacks."""
    table = README.read_text(encoding="utf-8").split("\n## Manual\n")[1].split("\n## ")[0]
    rows = re.findall(r"^\| *\[([^]]+)\]\(docs/([^)#]+)\)", table, re.MULTILINE)
    others = sorted({page.name for page in DOCS.glob("*.md")} - {name for _, name in rows})
    for name in others:
        log.info("docs/%s is not in the README's Manual table, so it comes last.", name)
    return [{title: name} for title, name in rows] + others


def is_result(cls: type) -> bool:
    return hasattr(cls, "_repr_html_") and cls is not jl.Counts


def members(cls: type, quoted: set[str]) -> list[str]:
    """The methods and described properties to show.

    A result shows them all. Any other class shows those that the manual gives, unless a public base already does.
    """
    ours = [base for base in cls.__mro__ if base.__module__.startswith("jaxleslie")]
    names = {
        name
        for base in ours
        for name, member in vars(base).items()
        if not name.startswith("_")
        and (inspect.isroutine(member) or (isinstance(member, property | cached_property) and member.__doc__))
    }
    given = {name for base in ours[1:] if base.__name__ in jl.__all__ for name in dir(base)}
    return sorted(names if is_result(cls) else (names & quoted) - given)


def reference() -> dict[str, str]:
    """The pages of docstrings, by title."""
    text = "\n".join(page.read_text(encoding="utf-8") for page in (README, *DOCS.glob("*.md")))
    quoted = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", FENCE.sub("", text)))))
    pages: dict[str, list[str]] = {"Functions": [], "Classes": [], "Results": [], "Plots": []}
    for name in sorted(set(jl.__all__) - {"plot"}):
        found = getattr(jl, name)
        if not inspect.isclass(found):
            pages["Functions"].append(f"::: jaxleslie.{name}")
            continue
        result, shown = is_result(found), members(found, quoted)
        # Results are not built by hand, so their constructors are left out.
        options = {"members": shown, "inherited_members": shown, "merge_init_into_class": not result}
        pages["Results" if result else "Classes"].append(f"::: jaxleslie.{name}\n    options: {json.dumps(options)}")
    pages["Plots"] = [inspect.getdoc(jl.plot) or "", *(f"::: jaxleslie.plot.{name}" for name in jl.plot.__all__)]
    note = "The [API](../api.md) page groups these names by job, and says which are kept in later releases."
    return {title: "\n\n".join([f"# {title}", note, *entries]) for title, entries in pages.items()}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    files.append(File.generated(config, "index.md", content=README.read_text(encoding="utf-8")))
    listed = []
    for title, text in reference().items():
        listed.append(f"reference/{title.lower()}.md")
        files.append(File.generated(config, listed[-1], content=text))
    config.nav = [{"Overview": "index.md"}, {"Manual": manual()}, {"Reference": listed}]
    return files


def relink(link: re.Match[str], folder: Path) -> str:
    """A link as the site needs it. A broken one stays as it is, for the build to refuse."""
    label, path, anchor = link.groups()
    target = (folder / path).resolve()
    if not target.exists():
        return link[0]
    if target == README:
        return f"[{label}](index.md{anchor})"
    if target.is_relative_to(DOCS) and not target.is_relative_to(DOCS / "site"):
        return f"[{label}]({target.relative_to(DOCS).as_posix()}{anchor})"
    # The site holds no source files.
    place = target.relative_to(ROOT).as_posix()
    return label if place in label else f"{label} (`{place}` in the repository)"


def prose(text: str, folder: Path) -> str:
    """Bridge what code hosts read differently: links, a bar in a table's code, and a list straight after a line."""
    text = re.sub(r"\[([^]]+)\]\(([^):#]+)([^):]*)\)", lambda link: relink(link, folder), text)
    text = re.sub(r"`[^`\n]+`", lambda code: code[0].replace(r"\|", "|"), text)
    return re.sub(r"^(?!- |\d+\. )(\S.*\n)(?=- |1\. )", r"\1\n", text, flags=re.MULTILINE)


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    if page.file.src_uri.startswith("reference/"):
        return markdown
    folder = ROOT if page.file.src_uri == "index.md" else DOCS
    return "".join(
        re.sub(r"^(```\w+ title=)(\S+)", r'\1"\2"', part) if part.startswith("```") else prose(part, folder)
        for part in FENCE.split(markdown)
    )


def on_post_build(config: MkDocsConfig) -> None:
    """Browsers start no worker from a file, so a site that is opened from disk starts its search from a string."""
    assets = Path(config.site_dir, "assets")
    (worker,) = assets.glob("javascripts/workers/search.*.js")
    script = f"""if (location.protocol === "file:") {{
  const source = URL.createObjectURL(new Blob([{json.dumps(worker.read_text(encoding="utf-8"))}]));
  window.Worker = class extends Worker {{ constructor() {{ super(source); }} }};
}}
"""
    (assets / "iframe-worker.js").write_text(script, encoding="utf-8")
