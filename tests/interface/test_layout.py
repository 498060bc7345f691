"""Which modules and folders may import which."""

import ast
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PACKAGES = ("floe_env", "surrogates", "filters")
# Each imports only from those after it.
LAYERS = (
    *("terminal", "rollouts", "control", "envs", "drawing", "tasks", "files"),
    *("physics", "ocean", "runtime", "report", "errors"),
)
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for package in PACKAGES
    for path in (ROOT / package).rglob("*.py")
}
TREES = {name: ast.parse(path.read_text("utf-8")) for name, path in MODULES.items()}


def imported_by(node, for_types):
    """What a piece of code imports, in functions too, and ``for_types`` only to name a type."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING" and not for_types:
        return set()
    if isinstance(node, ast.Import):
        return {alias.name for alias in node.names}
    if isinstance(node, ast.ImportFrom):
        whole = (f"{node.module}.{alias.name}" for alias in node.names)
        return {name if name in MODULES else node.module for name in whole}
    return set().union(*(imported_by(child, for_types) for child in ast.iter_child_nodes(node)))


def imports(for_types):
    return {
        (name, other)
        for name, tree in TREES.items()
        for other in imported_by(tree, for_types) & MODULES.keys() - {name}
    }


def circle(edges, group):
    """The imports that close a circle between groups of modules. It is empty if none does."""
    between = {group(*edge): edge for edge in sorted(edges)}
    sorter = TopologicalSorter()
    for first, second in between:
        if first != second:
            sorter.add(second, first)
    try:
        sorter.prepare()
    except CycleError as error:
        ring = error.args[1]
        return [between[step] for step in pairwise(ring)]
    return []


def own_folders(*names):
    return tuple(MODULES[name].parent for name in names)


def whole_folders(first, second):
    """The two neighbours in one folder, with all that is inside them, that hold these modules."""
    first, second = first.split("."), second.split(".")
    for depth, (one, other) in enumerate(zip(first, second, strict=False)):
        if one != other:
            return tuple(first[: depth + 1]), tuple(second[: depth + 1])
    return None, None


def test_the_other_packages_import_only_floe_env():
    crossing = {(a.split(".")[0], b.split(".")[0]) for a, b in imports(for_types=True)}
    assert {(a, b) for a, b in crossing if a != b} == {(p, "floe_env") for p in PACKAGES[1:]}


def test_no_module_imports_in_a_circle():
    assert circle(imports(for_types=False), lambda *names: names) == []


@pytest.mark.parametrize("package", PACKAGES)
@pytest.mark.parametrize("group", [own_folders, whole_folders])
def test_no_folder_imports_in_a_circle(package, group):
    edges = imports(for_types=True)
    # A front that none of ours imports stands above every folder.
    inner = {imported for _, imported in edges}
    assert circle({(a, b) for a, b in edges if a in inner and a.startswith(package)}, group) == []


def test_a_circle_between_folders_is_found_where_modules_have_none():
    physics, ocean = "floe_env.physics", "floe_env.ocean"
    edges = {(f"{physics}.state", f"{ocean}.drag"), (f"{ocean}.projection", f"{physics}.scenario")}
    assert circle(edges, lambda *names: names) == []
    assert set(circle(edges, own_folders)) == set(circle(edges, whole_folders)) == edges


def test_floe_env_imports_only_downwards():
    def height(name):
        package, _, rest = name.partition(".")
        layer = rest.partition(".")[0]
        return -LAYERS.index(layer) if package == "floe_env" and layer in LAYERS else 1

    assert {path.parent.name for path in ROOT.glob("floe_env/*/__init__.py")} <= {*LAYERS}
    assert sorted((a, b) for a, b in imports(for_types=True) if height(a) < height(b)) == []
