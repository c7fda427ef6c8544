import ast
import re

import toy

PACKAGE = toy.ROOT / "jaxleslie"
LAYERS = [
    "_parameters",
    "_demography",
    "_dynamics",
    "_observation",
    "_model",
    "_tables",
    "_model_files",
    "_solve",
    "_estimation",
    "_uncertainty",
    "_search",
    "_checks",
    "_bayes",
    "_forecast",
    "_storage",
    "plot",
    "_report",
    "_cli",
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxleslie"):
            yield from (f"{node.module}.{alias.name}".split(".")[1] for alias in node.names)


def test_imports_point_one_way():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if not layer.startswith("__"):
            allowed = LAYERS[: LAYERS.index(layer) + 1] if layer in LAYERS else []
            allowed = ["_parameters", "_solve"] if layer == "_solve" else allowed
            assert {name for name in imports(path) if name in LAYERS} <= set(allowed), path


def test_the_library_names_no_paper_or_species():
    for path in PACKAGE.rglob("*.py"):
        assert not re.search(r"holmes|steller|battaile|punt|\bseals?\b|sea lion", path.read_text(), re.IGNORECASE), path
