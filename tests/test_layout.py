"""Imports point downwards, and a Hamiltonian's private fields stay in their folder."""

import ast
import graphlib
from pathlib import Path

import corejax as cj

ROOT = Path(cj.__file__).parent
LAYERS = [
    *("_version", "_runtime", "_kernel", "_lattices", "lattices", "_tensors", "_operators"),
    *(
        "_sectors",
        "_step",
        "_free_fields",
        "bosons",
        "fermions",
        "_rings",
        "_expansion",
        "_solve",
        "_flow",
    ),
    *("models", "_scans", "_fits"),
    *("_interop", "_files", "_plots", "_paper", "_cli"),
]
TREES = {
    path.relative_to(ROOT).with_suffix("").parts: ast.parse(path.read_text("utf-8"))
    for path in ROOT.glob("*/*.py")
}


def imported(module):
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom) and node.level:
            yield *module[: -node.level], *(node.module or node.names[0].name).split(".")


def test_imports_point_downwards_and_form_no_circle():
    graph = {module: set(imported(module)) for module in TREES}
    upwards = [
        (module, other)
        for module, others in graph.items()
        for other in others
        if LAYERS.index(other[0]) > LAYERS.index(module[0])
    ]
    assert upwards == []
    graphlib.TopologicalSorter(graph).prepare()


def test_only_its_own_folder_reads_the_private_fields_of_a_hamiltonian():
    private = {name for name in vars(cj.Hamiltonian) if name.startswith("_") and name[1] != "_"}
    private -= {"_repr_html_"}
    readers = {
        module
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and node.attr in private
        # A flow has a geometry of its own.
        if ast.unparse(node.value) not in ("self", "result")
    }
    assert {folder for folder, _ in readers} == {"_operators"}
