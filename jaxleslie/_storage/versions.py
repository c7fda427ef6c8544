"""The manifest that heads every stored file, and the migration of older ones."""

import json
import math
from typing import Any

from jaxleslie._errors import check_version

VERSION = 2

# Version 1 kept warnings as bare text. Each row: how the text began, its code, and its remedy.
# Where the text ends in the remedy, that is cut from the message.
_WARNINGS_1 = (
    ("Degenerate:", "degenerate", "Use fewer periods, or fix that series' sd."),
    ("Not converged (", "not_converged", "Allow more iterations or starts, or simplify the model."),
    ("Not converged: these", "not_converged", "Give starting values, or a simpler curve."),
    ("Not converged:", "not_converged", "Ask for more draws and moves, give firmer priors, or try another method."),
    ("Not identifiable", "not_identifiable", "Fix or share one, or drop a period that has too little data after it."),
    ("AICc is undefined", "aicc_undefined", "Estimate fewer things."),
    ("On a bound", "on_bound", "No Wald interval applies there; use the profile."),
    ("Errors and intervals", "searched_years", "Use `sample`, which carries their uncertainty."),
    ("Small sample", "small_sample", "Use the calibrated interval."),
    ("Only 1 of", "lone_start", "Try more starts."),
    ("Nearly degenerate", "nearly_degenerate", "Consider fewer periods, or a fixed sd."),
    ("Too few animals", "too_few_animals", "Check the units of the removals."),
    ("Overfitted", "overfitted", "Use fewer periods, or fix that series' sd."),
    ("Refitted", "refitted", "Use the intervals' own `fit`, and more starts."),
    ("Profile failed", "profile_failed", "Fix an sd, or bound the parameter."),
    ("Bootstrap", "bootstrap_losses", "Simplify the model."),
    ("Not checked", "not_checked", "Mend the cause, or --skip it."),
    ("Better optimum", "better_optimum", "Refit with more starts."),
    ("Several optima", "several_optima", "Fit with more starts."),
    ("Peel to", "flawed_peel", "Use fewer peels."),
    ("Retrospective", "retrospective_pattern", "Look for a recent change that the model lacks."),
    ("Weak breakpoint", "weak_breakpoint", "Do not claim that change."),
    ("Weak recovery", "weak_recovery", "Report model-averaged rates."),
    ("The matrix is imprimitive", "imprimitive", "Read the growth rate as a long-run average."),
    ("The matrix is reducible", "reducible", "Results hold if the population starts with breeders."),
    ("The growth rate is 0", "no_growth", "Check that some stage both survives and breeds."),
    ("Separate parts", "tied_growth", "Analyse each part alone."),
    ("Survival out of", "survival_above_one", "Lifetime measures are undefined until `fertility` says which."),
    ("Nothing dies", "immortal", "Give that stage a survival below 1."),
    ("Growth is set by", "growth_without_births", "Check the survival of the last stage."),
)


def write_manifest(kind: str, **content: Any) -> bytes:
    return json.dumps({"format": kind, "version": VERSION} | content, allow_nan=False).encode()


def read_manifest(text: bytes, kind: str, owner: Any) -> dict[str, Any]:
    """The manifest in the newest version's form. KeyError if it is of another kind."""
    manifest = json.loads(text)
    if manifest["format"] != kind:
        raise KeyError("format")
    check_version(manifest["version"], VERSION, str(owner))
    return _from_version_1(manifest) if manifest["version"] == 1 else manifest


def _from_version_1(node: Any) -> Any:
    """Version 1 wrote `Infinity` and `NaN`, which are not JSON, and warnings without codes."""
    if isinstance(node, float) and not math.isfinite(node):
        return {"float": str(node)}
    if isinstance(node, list):
        return [_from_version_1(item) for item in node]
    if not isinstance(node, dict):
        return node
    node = {key: _from_version_1(item) for key, item in node.items()}
    if "class" in node and not node["class"].startswith("custom."):
        for name in {"warnings", "notes"} & set(node["fields"]):
            node["fields"][name] = {"tuple": [_coded(text) for text in node["fields"][name]["tuple"]]}
    return node


def _coded(text: str) -> dict[str, Any]:
    code, remedy = next((row[1:] for row in _WARNINGS_1 if text.startswith(row[0])), ("other", ""))
    message = text.removesuffix(f" {remedy}") if remedy else text
    return {"caveat": [code, message, remedy, message == text]}
