"""`--by COLUMN`, for `jaxleslie fit` and `jaxleslie changes`: every site of one sheet."""

from argparse import Namespace
from typing import Any

from jaxleslie._cli import inputs
from jaxleslie._cli.output import bare, finish, records
from jaxleslie._model_files.load import load_sites
from jaxleslie._sites.sites import by_site


def run(arguments: Namespace, changed: dict[str, Any], options: dict[str, Any]) -> None:
    """`changed` is what the flags change in the model, and `options` what they pass to the command's function."""
    model, sites = load_sites(arguments.model, arguments.by, arguments.data, **inputs.reading(arguments))
    with inputs.cluster(arguments) as client:
        job = {"checkpoint": inputs.checkpoint(arguments), "client": client, "progress": True}
        result = by_site(model.replace(**changed), sites, method=arguments.command, **job, **options)

    def text() -> str:
        rows = zip(*(result.columns[name] for name in ("site", "status", "warnings")), strict=True)
        failed = [f"{site} failed: {why}" for site, status, why in rows if status == "failed"]
        return "\n\n".join(filter(None, [bare(result), "\n".join(failed[:10])]))

    def summary() -> dict[str, Any]:
        return {"model": model.name, "by": arguments.by, "warnings": result.warnings, "sites": records(result.columns)}

    finish(arguments, text, summary, result)
