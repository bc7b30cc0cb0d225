"""The rules of docs/architecture.md: imports point one way, and only to what a package offers."""

import ast
import graphlib
import importlib
import re
import tomllib
from collections import Counter
from pathlib import Path

import ad_mesa

ROOT = Path(ad_mesa.__file__).parent
# Each may import those before it. The tables lie below all that fills them, and the ready-made
# model above the Recorder that it holds.
LAYERS = """
    support recording.tables ecology engine compiler theory simulation analysis recording
    simulation.model models inputs runs sweeps viz explorer cli __main__
""".split()  # noqa: SIM905
# These two only hand names on to users.
FACADES = {"ad_mesa", "ad_mesa.viz.components"}


def module_name(path):
    return ".".join(("ad_mesa", *path.relative_to(ROOT).with_suffix("").parts)).removesuffix(
        ".__init__"
    )


TREES = {module_name(path): ast.parse(path.read_text("utf-8")) for path in ROOT.rglob("*.py")}


def imports():
    """Every (importer, imported module), those within functions too."""
    for importer, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("ad_mesa"):
                for alias in node.names:
                    whole = f"{node.module}.{alias.name}"
                    yield importer, whole if whole in TREES else node.module


def layer(module):
    parts = module.split(".")
    return ".".join(parts[1:3]) if ".".join(parts[1:3]) in LAYERS else parts[1]


def test_imports_point_one_way():
    upward = [
        (importer, module)
        for importer, module in imports()
        if importer not in FACADES and LAYERS.index(layer(module)) > LAYERS.index(layer(importer))
    ]
    assert upward == []


def test_no_modules_import_each_other_in_a_circle():
    graph = {name: set() for name in TREES}
    for importer, module in imports():
        graph[importer].add(module)
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(TREES)


def offers_of(package):
    """What its `__init__.py` imports or shares. If that is nothing, it offers every module."""
    nodes = (node for node in TREES[package].body if isinstance(node, ast.ImportFrom))
    names = [alias.name for node in nodes for alias in node.names]
    return [*names, *getattr(importlib.import_module(package), "SHARED_MODULES", ())]


def test_only_what_a_package_offers_is_imported_from_outside_it():
    faults = []
    for importer, module in imports():
        parts = module.split(".")
        package = ".".join(parts[:2])
        is_outside = len(parts) > 2 and not f"{importer}.".startswith(f"{package}.")
        if is_outside and (offered := offers_of(package)) and parts[2] not in offered:
            faults.append((importer, module))
    assert faults == []


def test_analysis_knows_nothing_of_the_memory_layout():
    used = {module for importer, module in imports() if importer.startswith("ad_mesa.analysis")}
    assert "ad_mesa.recording.tables" in used
    assert not [module for module in used if module.startswith("ad_mesa.engine.")]


def test_no_private_name_is_reached_through_a_string():
    """Ruff sees `other._name`, but not `getattr(other, "_name")`. A named tuple's is public."""
    pattern = re.compile(r"""(?:get|has|set)attr\([^()]*["']_(?!make)[a-z]|getrefcount""")
    found = [path.name for path in ROOT.rglob("*.py") if pattern.search(path.read_text("utf-8"))]
    assert found == ["mesa_versions.py"]


def test_no_two_classes_share_a_name():
    nodes = (node for tree in TREES.values() for node in tree.body)
    counts = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def test_few_annotations_hold_any():
    annotations = [
        ast.unparse(annotation)
        for tree in TREES.values()
        for node in ast.walk(tree)
        for annotation in (getattr(node, "annotation", None), getattr(node, "returns", None))
        if annotation is not None
    ]
    vague = [each for each in annotations if re.search(r"\bAny\b", each)]
    assert len(vague) < 0.05 * len(annotations)


def test_every_package_is_installed():
    project = tomllib.loads((ROOT.parent / "pyproject.toml").read_text("utf-8"))
    found = {module_name(path) for path in ROOT.rglob("__init__.py")}
    assert set(project["tool"]["setuptools"]["packages"]) == found | {"ad_mesa.models"}


def test_tests_import_only_their_shared_helpers():
    sources = (path.read_text("utf-8") for path in Path(__file__).parent.rglob("*.py"))
    pattern = re.compile(r"^\s*(?:from|import) (tests\.\S+|test_\S+)", re.MULTILINE)
    imported = {name for source in sources for name in pattern.findall(source)}
    assert [k for k in imported if not k.startswith("tests.support") or ".test_" in k] == []
