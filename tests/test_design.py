"""The package's design: its layers run one way, and no module uses another's private names."""

import ast
import re
from graphlib import TopologicalSorter

import pytest
from support import ROOT

import mak_mpi

PACKAGE = ROOT / "mak_mpi"
# For a folder, its parts from the bottom up. Each may import only those before it.
LAYERS = {
    "": "version errors checks _kernels parallel points cosmology transport mesh io simulation halos estimators box "
    "survey calibration plots bao doctor cli __main__",
    "survey": "geometry selection catalogs recon spectra mocks classes job measure",
    "bao": "covariance forecast fit distances study",
}
# A folder of the package, NamedTuple's methods, and mpi4py's functions for those who call MPI through ctypes.
ONLY_LOOK_PRIVATE = ("_kernels", "_replace", "_asdict", "_fields", "_addressof", "_sizeof")


def module_name(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts)


MODULES = {module_name(path): ast.parse(path.read_text()) for path in sorted(PACKAGE.rglob("*.py"))}
del MODULES["__init__"]  # the public names, which come from every layer


def imports_of(tree):
    """The dotted name, within the package, of all that a module imports at any depth."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        else:
            continue
        yield from (name.removeprefix("mak_mpi.") for name in names if name.startswith("mak_mpi."))


def upward_imports(module, tree):
    for folder, layers in LAYERS.items():
        prefix = f"{folder}." if folder else ""
        order = ["__init__", *layers.split()]
        for imported in imports_of(tree):
            if module.startswith(prefix) and imported.startswith(prefix):
                own, other = (name.removeprefix(prefix).split(".")[0] for name in (module, imported))
                if order.index(other) > order.index(own):
                    yield imported


def is_private(name):
    return re.fullmatch(r"_(?!_)\w+", name) and name not in ONLY_LOOK_PRIVATE


def own_members(tree):
    """What the module's classes declare, and what their methods set on self."""
    for definition in (node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)):
        for node in ast.walk(definition):
            if isinstance(node, ast.FunctionDef):
                yield node.name
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                yield node.id
            elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                yield node.attr if ast.unparse(node.value) == "self" else ""


def foreign_private_names(tree):
    """Imported ones, and attributes or keywords that no class of this module has."""
    members = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            members.add(node.attr)
        elif isinstance(node, ast.keyword) and node.arg:
            members.add(node.arg)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "setattr", "hasattr"):
            members.add(ast.unparse(node.args[1]).strip("'"))
    imported = {part for name in imports_of(tree) for part in name.split(".")}
    return sorted(filter(is_private, imported | members.difference(own_members(tree))))


def test_each_layer_imports_only_those_below_it():
    faults = {module: list(upward_imports(module, tree)) for module, tree in MODULES.items()}
    assert {module: names for module, names in faults.items() if names} == {}


@pytest.mark.parametrize("folder", LAYERS)
def test_every_part_has_a_layer(folder):
    parts = {path.stem for path in (PACKAGE / folder).iterdir() if path.suffix == ".py" or any(path.glob("*.py"))}
    assert parts - {"__init__"} == set(LAYERS[folder].split())


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: set() for module in MODULES}
    for module, tree in MODULES.items():
        for name in imports_of(tree):
            graph[module] |= {name, name.rpartition(".")[0]} & MODULES.keys()
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)


def test_no_module_uses_the_private_names_of_another():
    faults = {module: foreign_private_names(tree) for module, tree in MODULES.items()}
    assert {module: names for module, names in faults.items() if names} == {}


@pytest.mark.parametrize(
    "code",
    [
        "from mak_mpi.mesh.flow import _potential",
        "reconstruction._clock = clock",
        "Calibration(_origin='here')",
        "getattr(field, '_mesh')",
        "class Recording(Base):\n    def run(self):\n        self._solve()",
    ],
)
def test_each_way_to_use_a_private_name_is_seen(code):
    assert len(foreign_private_names(ast.parse(code))) == 1


@pytest.mark.parametrize(
    ("module", "code"),
    [
        ("mesh.flow", "def late():\n    from mak_mpi.survey.geometry import SurveyBox"),
        ("survey.recon.dust", "import mak_mpi.survey.job.run"),
        ("parallel.route", "from mak_mpi import points"),
    ],
)
def test_an_upward_import_is_seen(module, code):
    assert len(list(upward_imports(module, ast.parse(code)))) == 1


def test_no_folder_hides_a_public_name():
    """Importing mak_mpi.calibrate as a folder would replace the function of that name."""
    assert not {module.split(".")[0] for module in MODULES} & set(mak_mpi.__all__)


def test_the_manual_lists_the_layers_in_their_order():
    listed = re.findall(r"^\| `(\w+)/` \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
    assert listed == [layer for layer in LAYERS[""].split() if (PACKAGE / layer).is_dir()]
