"""Imports point only down the layout, and take only what a package offers."""

import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = [
    "cli",
    "bench",
    "compat nn distributed",
    "graph sensors",
    "sketch",
    "formulas",
    "linalg",
    "native",
    "backends",
    "_core",
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names.split()}
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted((ROOT / "torchsketch").rglob("*.py"))
}


def is_package(module):
    return FILES[module].name == "__init__.py"


def package_of(module):
    return module if is_package(module) else module.rpartition(".")[0]


def home_of(module):
    """The operations are files of linalg itself, in a folder of their own."""
    return package_of(module).removesuffix(".ops")


def imports_of(module):
    """Each module that it imports, anywhere in its code."""
    for node in ast.walk(ast.parse(FILES[module].read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in FILES else node.module for name in names)


IMPORTS = {module: set(imports_of(module)) for module in FILES}
OURS = {module: {x for x in found if x in FILES} for module, found in IMPORTS.items()}


def depth(module):
    """The top-level files stand above all layers, but the command may read the version."""
    return DEPTH.get([*module.split("."), ""][1], 0)


@pytest.mark.parametrize("module", FILES)
def test_imports_point_down(module):
    for other in OURS[module]:
        assert depth(other) >= depth(module) or (other, depth(module)) == ("torchsketch", 1), other
        is_parent = package_of(module).startswith(f"{other}.")
        assert not is_parent or other == "torchsketch", other


@pytest.mark.parametrize("module", FILES)
def test_no_private_module_of_another_package(module):
    for other in OURS[module]:
        assert is_package(other) or home_of(other) == home_of(module), other


def test_no_files_import_each_other():
    assert len(list(graphlib.TopologicalSorter(OURS).static_order())) == len(FILES)


@pytest.mark.parametrize("module", FILES)
def test_few_packages_know_an_array_library(module):
    libraries = {name.partition(".")[0] for name in IMPORTS[module]} & {"torch", "cupy", "jax"}
    assert not libraries or module.startswith(
        tuple(
            f"torchsketch.{x}"
            for x in ("backends", "nn", "compat", "bench._model_jobs", "bench._plain")
        )
    )
