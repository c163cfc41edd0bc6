"""A calibration: the features' weights, what they are for, and their file."""

import json
import zlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.checks import require_choice, require_number
from mak_mpi.errors import InputError
from mak_mpi.estimators.calibrated.conditions import Conditions
from mak_mpi.estimators.calibrated.features import FEATURES
from mak_mpi.io.outputs.atomic import FORMAT_VERSION, write_text
from mak_mpi.io.outputs.reading import require_readable_version
from mak_mpi.io.parsing import parsing
from mak_mpi.io.text.file import TextFile
from mak_mpi.parallel.collective import Comm, comm_or_world, on_root
from mak_mpi.version import __version__

KIND = "calibration"
DIGITS = 5
LARGEST_FILE = 1 << 24


def rounded(values: Any) -> np.ndarray:
    """To the digits that a file keeps, so that a calibration acts the same before and after it is saved."""
    return np.char.mod(f"%.{DIGITS}g", np.asarray(values, np.float64)).astype(np.float64)


@dataclass(frozen=True, eq=False)
class Calibration:
    """Weights for the calibrated estimator, from `calibrate` or `read_calibration`.

    name: says where they came from, and ends in their checksum.
    report: arrays for the box that was left out of the fit: k, modes, correlation, amplitude, noise and linear.
    """

    _origin: str
    _conditions: Conditions
    _spacing: float  # the features' unit of length
    _k: np.ndarray
    _weights: dict[str, np.ndarray]  # by feature: a row for each of some even steps in mu^2, a column for each k
    _clustering: float = 0.0
    _irregularity: float = 0.0
    report: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def name(self) -> str:
        numbers = np.concatenate([self._k, *(table.ravel() for table in self._weights.values())])
        return f"{self._origin} ({zlib.crc32(numbers.astype('<f8').tobytes()):08x})"

    def save(self, path: str | PathLike[str], *, overwrite: bool = False, mpicomm: Comm | None = None) -> None:
        """Collective. Write the JSON file that `--calibration` takes."""
        on_root(comm_or_world(mpicomm), lambda: write_text(Path(path), as_text(self) + "\n", overwrite))


def feature_spacing(calibration: Calibration) -> float:
    """The unit of length of the features that it weighs, in Mpc/h."""
    return calibration._spacing


def as_document(calibration: Calibration) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "kind": KIND,
        "mak_mpi_version": __version__,
        "origin": calibration._origin,
        "conditions": asdict(calibration._conditions),
        "spacing": calibration._spacing,
        "clustering": calibration._clustering,
        "irregularity": calibration._irregularity,
        "k": calibration._k.tolist(),
        "weights": {name: table.tolist() for name, table in calibration._weights.items()},
        "report": {name: values.tolist() for name, values in calibration.report.items()},
    }


def as_text(calibration: Calibration) -> str:
    """A line for each entry."""
    entries = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in as_document(calibration).items())
    return "{\n" + ",\n".join(entries) + "\n}"


def _require_sound(calibration: Calibration) -> None:
    k, tables, conditions = calibration._k, calibration._weights.values(), calibration._conditions
    shapes = {table.shape for table in tables}
    if k.ndim != 1 or len(k) < 2 or len(shapes) != 1 or shapes.pop()[1:] != k.shape:
        raise InputError("its tables differ in length.")
    if not (all(np.isfinite(values).all() for values in (k, *tables)) and np.all(np.diff(k, prepend=0) > 0)):
        raise InputError("its k do not rise, or its numbers are not finite.")
    for name in calibration._weights:
        require_choice("a feature", name, FEATURES)
    for name, value in asdict(conditions).items():
        if name != "dust" and not isinstance(value, bool):
            require_number(name, value, least=-0.5 if name == "redshift" else 0)
    for value in (calibration._spacing, conditions.spacing, conditions.growth):
        require_number("a spacing", value, above=0)
    require_number("the features' spacing", calibration._spacing / conditions.spacing, least=0.01, most=100)


def from_document(document: Any, path: Path) -> Calibration:
    if not isinstance(document, dict) or document.get("kind") != KIND:
        raise InputError(f"{path} is not a calibration. Make one with the calibrate command.")
    require_readable_version(path, document["format_version"])
    calibration = Calibration(
        _origin=" ".join(str(document["origin"]).split()),
        _conditions=Conditions(**document["conditions"]),
        _spacing=float(document["spacing"]),
        _k=np.array(document["k"], np.float64),
        _weights={name: np.array(table, np.float64) for name, table in document["weights"].items()},
        _clustering=float(document["clustering"]),
        _irregularity=float(document["irregularity"]),
        report={name: np.array(values) for name, values in document["report"].items()},
    )
    try:
        _require_sound(calibration)
    except InputError as error:
        raise InputError(f"{path} is damaged: {error} Copy it again, or run calibrate again.") from None
    return calibration


def _load(path: Path) -> Calibration:
    with parsing(path):
        is_json = path.stat().st_size < LARGEST_FILE and (text := TextFile(path).text()).lstrip().startswith("{")
        return from_document(json.loads(text) if is_json else None, path)


def read_calibration(path: str | PathLike[str], *, mpicomm: Comm | None = None) -> Calibration:
    """Collective. A file that `calibrate` wrote."""
    return on_root(comm_or_world(mpicomm), lambda: _load(Path(path)))


def as_calibration(given: Calibration | str | PathLike[str] | None, comm: Comm) -> Calibration | None:
    """Collective."""
    if given is None or isinstance(given, Calibration):
        return given
    if not isinstance(given, str | PathLike):
        raise InputError(f"the calibration is a {type(given).__name__}. Give a file's name, or a Calibration.")
    return read_calibration(given, mpicomm=comm)


def blended(parts: Sequence[Calibration], shares: Sequence[float], spacing: float) -> Calibration:
    """Their weighted mean at equal k x spacing. They have the same features, and their k are the same in that unit."""
    first = parts[0]

    def mean(values: Sequence[Any]) -> Any:
        return rounded(np.average(values, axis=0, weights=shares))

    return replace(
        first,
        _spacing=spacing,
        _k=rounded(first._k * first._spacing / spacing),
        _weights={name: mean([part._weights[name] for part in parts]) for name in first._weights},
        _clustering=float(mean([part._clustering for part in parts])),
        _irregularity=float(mean([part._irregularity for part in parts])),
        report={},
    )
