"""Imports run one way, and reach no private part of another library."""

import ast
import graphlib
import importlib.util
import re
import subprocess
import sys
from pathlib import Path

import dask_whiten

ROOT = Path(dask_whiten.__file__).parent
# A module may import from its own line and from those above it.
LAYERS = [
    {"_base", "kernels"},
    {"_compute"},
    {"_io"},
    {"_engine"},
    {"_model"},
    {"_store"},
    {"_api", "_compat"},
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
    upwards = [
        (module, name)
        for module, names in IMPORTS.items()
        for name in names
        if name.startswith("dask_whiten.")
        and LEVEL[name.split(".")[1]] > LEVEL[module.split(".")[1]]
    ]
    assert not upwards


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


def test_no_module_reaches_into_another_object():
    of_named_tuples = {"_replace", "_asdict", "_fields"}
    found = [
        (path.name, ast.unparse(node))
        for path in ROOT.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute)
        and re.match("_[a-z]", node.attr)
        and node.attr not in of_named_tuples
        and not re.fullmatch(r"self|cls|super\(\)|_[A-Z]\w+", ast.unparse(node.value))
    ]
    assert not found


def test_starting_up_leaves_the_heavy_libraries_alone():
    code = "import sys, dask.array; old = {*sys.modules}; import dask_whiten.cli; "
    code += "print(*sys.modules.keys() - old)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"sklearn", "distributed", "matplotlib", "torch", "xarray", "dask_ml"}
