"""Imports point only down the layout, and few packages know an array library by name."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "torchsketch"
LAYERS = [
    "cli bench",
    "nn distributed",
    "graph sensors",
    "sketch",
    "formulas",
    "linalg",
    "backends",
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names.split()}


def imported_by(folder):
    for file in (PACKAGE / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("folder", [path.parent.name for path in PACKAGE.glob("*/__init__.py")])
def test_imports(folder):
    for top, *rest in imported_by(folder):
        if top == "torchsketch":
            assert DEPTH[rest[0] if rest else "cli"] >= DEPTH[folder], rest
        assert top not in ("torch", "cupy") or folder in ("backends", "nn")
