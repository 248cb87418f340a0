"""Imports point downwards, private fields stay in their folder, and each function is tested."""

import ast
import graphlib
import inspect
import re
from pathlib import Path

import corejax as cj

ROOT = Path(cj.__file__).parent
LAYERS = [
    *("_version", "_runtime", "_kernel", "_lattices", "lattices", "_tensors", "_operators"),
    *(
        "_exact",
        "_sequences",
        "_step",
        "_free_fields",
        "bosons",
        "fermions",
        "_rings",
        "_evidence",
        "_expansion",
        "_connected",
        "_solve",
        "_thermal",
        "_flow",
    ),
    *("models", "_scans", "_fits", "_materials", "materials"),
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


def test_each_public_function_is_named_in_a_quick_test():
    quick = [
        ast.unparse(node)
        for path in Path(__file__).parent.glob("test_*.py")
        for node in ast.parse(path.read_text("utf-8")).body
        if "pytest.mark.slow" not in map(ast.unparse, getattr(node, "decorator_list", []))
        if not isinstance(node, ast.ImportFrom)
    ]
    words = set(re.findall(r"\w+", " ".join(quick)))
    modules = [cj, *filter(inspect.ismodule, map(vars(cj).get, cj.__all__))]
    public = [(name, getattr(module, name)) for module in modules for name in module.__all__]
    functions = {name for name, own in public if callable(own) and not inspect.isclass(own)}
    assert functions - words == set()
