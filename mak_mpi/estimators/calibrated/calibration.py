"""The public Calibration, which wraps a set of weights, and its file."""

import json
from dataclasses import asdict, dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.estimators.calibrated.anisotropy import Quadrupole
from mak_mpi.estimators.calibrated.conditions import Conditions
from mak_mpi.estimators.calibrated.soundness import checksums_of, require_sound, weights_checksum
from mak_mpi.estimators.calibrated.weights import FeatureWeights
from mak_mpi.io.outputs.atomic import write_text
from mak_mpi.io.outputs.format_version import FORMAT_VERSION, require_readable_version
from mak_mpi.io.parsing import parsing
from mak_mpi.io.text.file import TextFile
from mak_mpi.parallel.collective import Comm, comm_or_world, on_root
from mak_mpi.version import __version__

KIND = "calibration"
LARGEST_FILE_BYTES = 1 << 24


@dataclass(frozen=True, eq=False)
class Calibration:
    """Weights for the calibrated estimator, from `calibrate` or `read_calibration`. It is the same on every rank.

    Pass it as `calibration` to `reconstruct`, `remesh` or `MAKReconstruction.run`.

    Attributes
    ----------
    report : dict of str to numpy.ndarray
        How well the weights do on the simulation that was left out of the fit. Each array has one value per shell of
        wavenumbers. "k" is the shell's mean wavenumber in h/Mpc, and "modes" is its number of modes. "correlation" is
        r(k) between the estimate and the true linear field. "amplitude" is their cross spectrum over the true field's
        power, and should be near 1. "linear" is that power, and "noise" is the power of the part of the estimate that
        does not follow the true field, both in (Mpc/h)^3. The weights that come with mak_mpi have an empty report.
    """

    _weights: FeatureWeights
    report: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def name(self) -> str:
        """A line of text that says where the weights came from, and ends in their checksum."""
        return f"{self._weights.origin} ({weights_checksum(self._weights)})"

    def save(self, path: str | PathLike[str], *, overwrite: bool = False, mpicomm: Comm | None = None) -> None:
        """Write the JSON file that `read_calibration` and the option ``--calibration`` take. Every rank must call it.

        Parameters
        ----------
        path : str or path
            The file to write.
        overwrite : bool, default False
            Whether to replace a file that exists.
        mpicomm : mpi4py.MPI.Intracomm, optional
            The ranks that make this call, of which the first writes. By default these are all ranks.
        """
        on_root(comm_or_world(mpicomm), lambda: write_text(Path(path), as_text(self) + "\n", overwrite))


def weights_of(calibration: Calibration) -> FeatureWeights:
    return calibration._weights


def feature_spacing(calibration: Calibration) -> float:
    """The unit of length of the features that it weighs, in Mpc/h."""
    return weights_of(calibration).spacing


def as_document(calibration: Calibration) -> dict[str, Any]:
    """The content of its JSON file."""
    weights = weights_of(calibration)
    document = {
        "format_version": FORMAT_VERSION,
        "kind": KIND,
        "mak_mpi_version": __version__,
        "origin": weights.origin,
        "conditions": asdict(weights.conditions),
        "spacing": weights.spacing,
        "clustering": weights.clustering,
        "irregularity": weights.irregularity,
        "tracer_bias": weights.tracer_bias,
        "quadrupoles": weights.quadrupoles,
        "k": weights.k.tolist(),
        "weights": {name: table.tolist() for name, table in weights.tables.items()},
        "report": {name: values.tolist() for name, values in calibration.report.items()},
    }
    return document | {"checksum": checksums_of(document, weights)}


def as_text(calibration: Calibration) -> str:
    """Its JSON, with a line for each entry."""
    entries = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in as_document(calibration).items()]
    return "{\n" + ",\n".join(entries) + "\n}"


def from_document(document: Any, path: Path) -> Calibration:
    """The checked calibration in what JSON gave for the file at `path`."""
    if not isinstance(document, dict) or document.get("kind") != KIND:
        raise InputError(f"{path} is not a calibration. Make one with the calibrate command.")
    require_readable_version(path, document["format_version"])
    quadrupoles = document.get("quadrupoles", [])  # files of version 0.2.0 have neither these nor the tracers' bias
    weights = FeatureWeights(
        origin=" ".join(str(document["origin"]).split()),
        conditions=Conditions(**document["conditions"]),
        spacing=float(document["spacing"]),
        k=np.array(document["k"], np.float64),
        tables={name: np.array(table, np.float64) for name, table in document["weights"].items()},
        clustering=float(document["clustering"]),
        irregularity=float(document["irregularity"]),
        tracer_bias=document.get("tracer_bias"),
        quadrupoles=tuple(Quadrupole(*map(float, each)) for each in quadrupoles),
    )
    report = {name: np.array(values) for name, values in document["report"].items()}
    try:
        require_sound(document, weights)
    except InputError as error:
        raise InputError(f"{path} is damaged: {error} Copy it again, or run calibrate again.") from None
    return Calibration(weights, report)


def _json_object_in(path: Path) -> Any:
    """None if the file is of another kind. A large one, such as a snapshot named by mistake, is not even read."""
    if path.stat().st_size >= LARGEST_FILE_BYTES:
        return None
    text = TextFile(path).text()
    if not text.lstrip().startswith("{"):
        return None
    return json.loads(text)


def _load(path: Path) -> Calibration:
    with parsing(path):
        return from_document(_json_object_in(path), path)


def read_calibration(path: str | PathLike[str], *, mpicomm: Comm | None = None) -> Calibration:
    """Read a calibration from its file. Every rank must call it.

    Parameters
    ----------
    path : str or path
        A JSON file that the ``calibrate`` command or `Calibration.save` wrote.
    mpicomm : mpi4py.MPI.Intracomm, optional
        The ranks that make this call, of which the first reads. By default these are all ranks.

    Returns
    -------
    Calibration
        The weights and their report, on every rank.

    Raises
    ------
    InputError
        If the file lacks a feature's weights, or does not match its checksums.
    """
    return on_root(comm_or_world(mpicomm), lambda: _load(Path(path)))


def as_calibration(given: Calibration | str | PathLike[str] | None, comm: Comm) -> Calibration | None:
    """Collective. What a user passed as `calibration`, read from its file if it is a file's name."""
    if given is None or isinstance(given, Calibration):
        return given
    if not isinstance(given, str | PathLike):
        raise InputError(f"the calibration is a {type(given).__name__}. Give a file's name, or a Calibration.")
    return read_calibration(given, mpicomm=comm)
