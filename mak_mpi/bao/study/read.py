"""Reading a study's TOML file into the classes of `config`. Keys are checked here, and their values in `checks`."""

from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any

from mak_mpi.bao.study.checks import FEWEST_PAIRS, check_config, missing_key
from mak_mpi.bao.study.config import (
    MEMBERS,
    FitConfig,
    GivenPair,
    InputConfig,
    MakConfig,
    SimulationConfig,
    SpectraConfig,
    StandardConfig,
    StudyConfig,
    SurveyConfig,
    initial_key,
)
from mak_mpi.checks import require_count
from mak_mpi.errors import InputError
from mak_mpi.io.outputs.format_version import require_readable_version
from mak_mpi.io.text.toml import checked_table, read_toml

SHIPPED = Path(__file__).with_name("configs")

TABLES: dict[str, Any] = {
    "simulation": SimulationConfig,
    "input": InputConfig,
    "spectra": SpectraConfig,
    "survey": SurveyConfig,
    "mak": MakConfig,
    "standard": StandardConfig,
    "fit": FitConfig,
}
FILE_KEYS = ("pk", "pk_no_wiggle", "mask", "nz", "calibration")  # relative to the TOML file
LIST_KEYS = ("estimators", "smoothing")  # a single value stands for a list of one


def _resolved(name: Any, folder: Path) -> str:
    if not isinstance(name, str):
        raise InputError(f"{name!r} is not the name of a file. Put it in quotes.")
    return str((folder / name).resolve())


def _parse_table(document: dict[str, Any], name: str, folder: Path) -> Any:
    """An instance of the table's class. A table that is left out counts as empty."""
    keys = fields(TABLES[name])
    values = checked_table(document.get(name, {}), [key.name for key in keys], f"[{name}]")
    for key in keys:
        is_required = key.default is MISSING and key.default_factory is MISSING
        if is_required and key.name not in values:
            raise missing_key(name, key.name)
    for key_name, value in values.items():
        if key_name in FILE_KEYS:
            values[key_name] = _resolved(value, folder)
        elif key_name in LIST_KEYS and not isinstance(value, list):
            values[key_name] = [value]
    return TABLES[name](**values)


def _parse_pair(entry: Any, number: int, folder: Path) -> GivenPair:
    keys = [*MEMBERS, *map(initial_key, MEMBERS)]
    names = checked_table(entry, keys, f"pair {number}")
    for member in MEMBERS:
        if member not in names:
            raise missing_key("pairs", member)
        names.setdefault(initial_key(member), names[member])  # a snapshot of `simulate` holds its linear field
    return GivenPair(number, {key: _resolved(name, folder) for key, name in names.items()})


def _parse_pairs(entries: Any, folder: Path) -> list[GivenPair]:
    if not isinstance(entries, list) or len(entries) < FEWEST_PAIRS:
        raise InputError(f"a scatter needs at least {FEWEST_PAIRS} [[pairs]]. Add more.")
    return [_parse_pair(entry, number, folder) for number, entry in enumerate(entries)]


def _parse(document: dict[str, Any], path: Path) -> StudyConfig:
    document = checked_table(document, ["format_version", "keep_files", "pairs", *TABLES], "the top level")
    version = document.get("format_version", 1)
    require_count("format_version", version)
    require_readable_version(path, version)
    if ("simulation" in document) == ("pairs" in document):
        raise InputError("give either a [simulation] table or [[pairs]] of your own snapshots.")

    folder = path.parent
    simulation = None
    given_pairs = []
    if "simulation" in document:
        simulation = _parse_table(document, "simulation", folder)
    else:
        given_pairs = _parse_pairs(document["pairs"], folder)
    survey = None
    if "survey" in document:
        if simulation is None:
            raise InputError("[survey] cuts its mocks from simulations. Add a [simulation] table.")
        survey = _parse_table(document, "survey", folder)
    return StudyConfig(
        simulation=simulation,
        given_pairs=given_pairs,
        input=_parse_table(document, "input", folder),
        spectra=_parse_table(document, "spectra", folder),
        survey=survey,
        mak=_parse_table(document, "mak", folder),
        standard=_parse_table(document, "standard", folder),
        fit=_parse_table(document, "fit", folder),
        keep_files=document.get("keep_files", False),
    )


def read_config(name: Path) -> StudyConfig:
    """For one rank. The checked configuration in a file, or the shipped one of that name."""
    path = name if name.is_file() else SHIPPED / f"{name}.toml"
    if not path.is_file():
        shipped = ", ".join(sorted(file.stem for file in SHIPPED.glob("*.toml")))
        raise InputError(f"{name} does not exist. Give a TOML file, or one of {shipped}.")
    document = read_toml(path)
    try:
        config = _parse(document, path)
        check_config(config)
    except InputError as error:
        raise InputError(f"in {path}, {error}") from None
    return config
