"""Imports run one way, and reach no private part of another library."""

import ast
import graphlib
import importlib.util
import io
import re
import subprocess
import sys
from pathlib import Path

import numpy as np

import dask_whiten

ROOT = Path(dask_whiten.__file__).parent
# A module may import from its own line and from those above it.
LAYERS = [
    {"_base", "kernels"},
    {"_compute"},
    {"_io"},
    {"_engine"},
    {"_learners"},
    {"_model"},
    {"_store"},
    {"_legacy"},
    {"_api"},
    {"datasets", "diagnostics", "features", "models", "model_selection"},
    {"__init__", "cli", "__main__"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def _imports(path):
    package = ".".join(path.parent.relative_to(ROOT.parent).parts)
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


IMPORTS = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): set(_imports(path))
    for path in ROOT.rglob("*.py")
}


def test_imports_run_downwards():
    levels = LEVEL | {name: LEVEL["__init__"] for name in dask_whiten.__all__ if name not in LEVEL}
    upwards = [
        (module, name)
        for module, names in IMPORTS.items()
        for name in names
        if name.startswith("dask_whiten.")
        and levels[name.split(".")[1]] > levels[module.split(".")[1]]
    ]
    assert not upwards


def test_the_folders_of_the_model_import_one_way():
    order = ["constants", "least_squares", "kernel", "response", "predict", "fit", "layers"]

    def place(name):
        return order.index(name.split(".")[2])

    inside = [name for name in IMPORTS if "._model." in name and "_model.__init__" not in name]
    pairs = [(module, name) for module in inside for name in IMPORTS[module] if "._model." in name]
    assert pairs and not [pair for pair in pairs if place(pair[1]) > place(pair[0])]


def test_the_commands_reach_models_and_stores_only_through_the_api():
    below = re.compile(r"dask_whiten\.(_engine|_learners|_model|_store)\b")
    commands = [module for module in IMPORTS if module.startswith("dask_whiten.cli.")]
    pairs = [(module, name) for module in commands for name in IMPORTS[module]]
    assert pairs and not [pair for pair in pairs if below.match(pair[1])]


def test_the_map_for_contributors_has_the_same_layers():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT.parent / "docs/contributing.md").read_text(), re.M)
    mapped = [set(re.findall(r"`(\w+)/?`", row)) for row in rows]
    assert mapped == [layer - {"__init__", "__main__"} for layer in LAYERS]


def test_the_package_imports_itself_by_relative_names():
    absolute = re.compile(r"^\s*(from|import) dask_whiten", re.M)
    assert not [path for path in ROOT.rglob("*.py") if absolute.search(path.read_text())]


def test_imports_inside_functions_name_modules_that_exist():
    modules = {name.removesuffix(".__init__") for name in IMPORTS}
    homes = {name.rpartition(".")[0] for names in IMPORTS.values() for name in names}
    assert {home for home in homes if home.startswith("dask_whiten")} <= modules


def test_no_modules_import_each_other():
    graph = {
        module: {other for name in names for other in (name, name.rsplit(".", 1)[0])} & set(IMPORTS)
        for module, names in IMPORTS.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(IMPORTS)


def test_kernels_and_tile_functions_do_not_import_dask():
    low = [module for module in IMPORTS if re.match(r"\w+\.(_compute|_engine\.tile)\.", module)]
    assert not {name.split(".")[0] for m in low for name in IMPORTS[m]} & {"dask", "distributed"}


def test_other_libraries_are_used_through_public_names():
    foreign = {n for names in IMPORTS.values() for n in names if not n.startswith("dask_whiten")}
    assert not [name for name in foreign if "._" in name]


def _nodes(kind):
    for path in ROOT.rglob("*.py"):
        yield path, [n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, kind)]


def test_special_methods_are_those_of_python_or_a_library():
    known = {*dir(dict), *dir(int), *dir(type), *dir(np.ndarray), *dir(io.IOBase), *dir(Path)}
    known |= {"__post_init__", "__replace__", "__getattr__"}
    special = {n.name for _, nodes in _nodes(ast.FunctionDef) for n in nodes if n.name[:2] == "__"}
    assert not {name for name in special - known if not re.match("__(dask|sklearn)_", name)}


def test_opening_a_store_knows_every_record_that_one_can_hold():
    code = "import dask_whiten._api.stores, dask_whiten._base.records as r; print([*r._CLASSES])"
    known = ast.literal_eval(subprocess.check_output([sys.executable, "-c", code], text=True))
    text = "".join(path.read_text() for path in (ROOT / "_model").rglob("*.py"))
    assert not {*re.findall(r'@record\("([^"]+)"', text)} - {*known}


def test_starting_up_leaves_the_heavy_libraries_alone():
    code = "import sys, dask.array; old = {*sys.modules}; import dask_whiten.cli; "
    code += "print(*sys.modules.keys() - old)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"sklearn", "distributed", "matplotlib", "torch", "xarray", "dask_ml"}
