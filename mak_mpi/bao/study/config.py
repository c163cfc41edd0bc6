"""A study's configuration file."""

from dataclasses import dataclass
from inspect import signature
from pathlib import Path
from typing import Any

from mak_mpi.bao.fit import ALPHA_BOUNDS, ERRORS, KMAX, KMIN
from mak_mpi.box.settings import BoxSettings
from mak_mpi.checks import require_choice, require_count, require_number
from mak_mpi.cosmology.redshift_space import CONVENTIONS
from mak_mpi.errors import InputError
from mak_mpi.io.outputs.reading import require_readable_version
from mak_mpi.io.simulations.read import read_catalog
from mak_mpi.io.text.toml import checked_table, read_toml
from mak_mpi.mesh.mesh import as_nmesh
from mak_mpi.points.periodic import as_boxsize

SHIPPED = Path(__file__).with_name("configs")
MEMBERS = ("wiggle", "no_wiggle")

_INPUT_KEYS = [
    name
    for name in signature(read_catalog).parameters
    if name not in ("path", "boxsize", "masses", "velocities", "to_redshift_space", "check_box", "mpicomm")
]
# Each table's keys and defaults. None leaves the choice to the function that the table is passed to.
_TABLES: dict[str, dict[str, Any]] = {
    "simulation": {"pairs": None, "first_seed": 1, "pk": None, "pk_no_wiggle": None}
    | dict.fromkeys(["pk_redshift", "pk_units", "pk_hubble"])
    | dict.fromkeys(["box", "ngrid", "redshift", "omega_m", "steps", "force_mesh_factor", "subsample", "tracer_bias"]),
    "input": dict.fromkeys(["box", *_INPUT_KEYS]),
    "spectra": {"nmesh": None, "dk": None, "redshift_space": False},
    "survey": dict.fromkeys(["zrange", "density", "nz", "mask", "ra_range", "dec_range", "observer", "randoms_factor"])
    | dict.fromkeys(["cellsize", "mak_smoothing"]),
    "mak": {"estimators": ["zeldovich"]}
    | dict.fromkeys(["tol", "redshift_out", "calibration"])
    | dict.fromkeys(["dust", "bias", "mass_fraction", "dust_points", "dust_smoothing"]),
    "standard": {"smoothing": [20.0], "bias": 1.0, "convention": "reciso"},
    "fit": {"kmin": KMIN, "kmax": KMAX, "errors": "paper", "sound_horizon": 147.5},
}


def without_methods(tables: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    lists = {("mak", "estimators"), ("standard", "smoothing")}
    return {name: {key: table[key] for key in table if (name, key) not in lists} for name, table in tables.items()}


@dataclass
class StudyConfig:
    """`pairs` maps each pair's name to its seed, or to its files."""

    tables: dict[str, dict[str, Any]]
    pairs: dict[str, Any]
    keep_files: bool

    def measurement(self) -> dict[str, Any]:
        """What a box's spectra depend on. Pairs, methods and the fit may change between runs in one folder."""
        tables = {name: dict(table) for name, table in self.tables.items() if name != "fit"}
        for key in ("pairs", "first_seed"):
            tables["simulation"].pop(key, None)
        return without_methods(tables)

    def methods(self) -> list[str]:
        mak = [f"mak-{estimator}" for estimator in self.tables["mak"]["estimators"]]
        mak = ["mak"] if "survey" in self.tables else mak
        return ["initial", *mak, *(f"standard-{radius:g}" for radius in self.tables["standard"]["smoothing"]), "final"]


def _required(table: dict[str, Any], name: str, key: str) -> Any:
    if key not in table:
        raise InputError(f"[{name}] has no {key}. Add it.")
    return table[key]


def _file(folder: Path, name: Any) -> str:
    if not isinstance(name, str):
        raise InputError(f"{name!r} is not the name of a file. Put it in quotes.")
    return str((folder / name).resolve())


def _pairs(document: dict[str, Any], simulation: dict[str, Any], folder: Path) -> dict[str, Any]:
    if ("simulation" in document) == ("pairs" in document):
        raise InputError("give either a [simulation] table or [[pairs]] of your own snapshots.")
    if "simulation" in document:
        require_count("pairs", _required(simulation, "simulation", "pairs"), least=3)
        require_count("first_seed", simulation["first_seed"], least=0)
        as_boxsize(_required(simulation, "simulation", "box"))
        as_nmesh(_required(simulation, "simulation", "ngrid"))
        simulation |= {key: _file(folder, simulation[key]) for key in ("pk", "pk_no_wiggle") if key in simulation}
        seeds = range(simulation["first_seed"], simulation["first_seed"] + simulation["pairs"])
        return {f"seed-{seed:04}": seed for seed in seeds}
    if not isinstance(document["pairs"], list) or len(document["pairs"]) < 3:
        raise InputError("a scatter needs at least 3 [[pairs]]. Add more.")
    pairs = {}
    for number, entry in enumerate(document["pairs"]):
        files = checked_table(entry, [*MEMBERS, *(f"initial_{member}" for member in MEMBERS)], f"pair {number}")
        for member in MEMBERS:
            files.setdefault(f"initial_{member}", _required(files, "pairs", member))
        pairs[f"pair-{number:04}"] = {key: _file(folder, name) for key, name in files.items()}
    return pairs


def _coarsest_cell(tables: dict[str, dict[str, Any]]) -> float:
    """In Mpc/h, or 0 if the box is not known yet."""
    simulation = tables["simulation"]
    nmesh = None if "survey" in tables else as_nmesh(_required(tables["spectra"], "spectra", "nmesh"))
    if "box" not in simulation:
        return 0.0
    box = as_boxsize(simulation["box"])
    cell = tables["survey"]["cellsize"] if nmesh is None else (box / nmesh).max()
    return max(cell, (box / as_nmesh(simulation["ngrid"])).max())


def _check_survey(tables: dict[str, dict[str, Any]], folder: Path) -> None:
    survey = tables["survey"]
    if "ngrid" not in tables["simulation"]:
        raise InputError("[survey] cuts its mocks from simulations. Add a [simulation] table.")
    _required(survey, "survey", "zrange")
    for key in ("cellsize", "mak_smoothing"):
        require_number(key, _required(survey, "survey", key), above=0)
    survey |= {key: _file(folder, survey[key]) for key in ("mask", "nz") if key in survey}
    unused = [key for key in tables["mak"] if key not in ("tol", "estimators")]
    unused += [key for key in ("nmesh", "redshift_space") if tables["spectra"].get(key)]
    unused += ["estimators"] * (tables["mak"]["estimators"] != _TABLES["mak"]["estimators"])
    if unused:
        raise InputError(f"{unused[0]} applies to boxes, not to a [survey]. Leave it out.")


def _check_analysis(tables: dict[str, dict[str, Any]]) -> None:
    fit = tables["fit"]
    for table, key in ((tables["mak"], "estimators"), (tables["standard"], "smoothing")):
        table[key] = table[key] if isinstance(table[key], list) else [table[key]]
        if not table[key]:
            raise InputError(f"{key} is empty. Give at least one.")
    options = {key: value for key, value in tables["mak"].items() if key not in ("estimators", "calibration")}
    if "calibration" in tables["mak"] and "calibrated" not in tables["mak"]["estimators"]:
        raise InputError("a calibration is for the estimator calibrated. Add that to estimators.")
    for estimator in tables["mak"]["estimators"]:
        BoxSettings.from_flat(estimator=estimator, **options)
    for value in (*tables["standard"]["smoothing"], tables["standard"]["bias"], tables["spectra"].get("dk", 1)):
        require_number("each smoothing, bias and dk", value, above=0)
    require_choice("the convention", tables["standard"]["convention"], CONVENTIONS)
    require_choice("errors", fit["errors"], ERRORS)
    require_number("sound_horizon", fit["sound_horizon"], above=0)
    require_number("kmin", fit["kmin"], above=0)
    require_number("kmax", fit["kmax"], above=fit["kmin"])
    cell = _coarsest_cell(tables)
    if fit["kmax"] * ALPHA_BOUNDS[1] * cell > 3.14:
        raise InputError(f"kmax is too near the Nyquist frequency, {3.14 / cell:.3g}. Lower it, or refine the meshes.")


def _parse(document: dict[str, Any], path: Path) -> StudyConfig:
    document = checked_table(document, ["format_version", "keep_files", "pairs", *_TABLES], "the top level")
    require_count("format_version", document.get("format_version", 1))
    require_readable_version(path, document.get("format_version", 1))
    tables = {}
    for name, defaults in _TABLES.items():
        given = checked_table(document.get(name, {}), defaults, f"[{name}]")
        tables[name] = {key: value for key, value in (defaults | given).items() if value is not None}
    switches = {"keep_files": document.get("keep_files", False), "redshift_space": tables["spectra"]["redshift_space"]}
    switches |= {key: tables["input"].get(key, False) for key in ("hosts_only", "equal_masses", "force")}
    for key, value in switches.items():
        if not isinstance(value, bool):
            raise InputError(f"{key} is {value!r}. Write true or false, without quotes.")
    pairs = _pairs(document, tables["simulation"], path.parent)
    if "survey" in document:
        _check_survey(tables, path.parent)
    else:
        del tables["survey"]
    if "calibration" in tables["mak"]:
        tables["mak"]["calibration"] = _file(path.parent, tables["mak"]["calibration"])
    _check_analysis(tables)
    return StudyConfig(tables, pairs, switches["keep_files"])


def read_config(name: Path) -> StudyConfig:
    """From a file, or by the name of a shipped configuration."""
    path = name if name.is_file() else SHIPPED / f"{name}.toml"
    if not path.is_file():
        shipped = ", ".join(sorted(file.stem for file in SHIPPED.glob("*.toml")))
        raise InputError(f"{name} does not exist. Give a TOML file, or one of {shipped}.")
    document = read_toml(path)
    try:
        return _parse(document, path)
    except InputError as error:
        raise InputError(f"in {path}, {error}") from None
