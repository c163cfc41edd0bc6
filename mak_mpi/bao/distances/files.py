"""Tables of multipoles, their covariances and their windows, from files or arrays, and as text. All is for one rank."""

import io
import re
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.bao.distances.covariance import TableCovariance
from mak_mpi.bao.distances.measurement import CORRELATION, POWER, SCALE_NAMES, VALUE_NAMES, Measurement
from mak_mpi.checks import require_count
from mak_mpi.errors import InputError
from mak_mpi.io.outputs.format_version import FORMAT_VERSION, require_readable_version
from mak_mpi.io.outputs.spectra import table_text
from mak_mpi.io.parsing import parsing
from mak_mpi.io.text.functions import read_labelled_numbers, read_numbers
from mak_mpi.mesh.spectra import CorrelationFunction, PowerSpectrum
from mak_mpi.parallel.report import logger
from mak_mpi.survey.spectra.window import SurveyWindow

KINDS = {CORRELATION: "survey correlation function", POWER: "power spectrum multipoles"}
# The names of the scale, the monopole, the quadrupole and the hexadecapole, without units or punctuation.
USUAL_NAMES = {
    CORRELATION: (
        "[sr](mid|avg|eff|mean|cen)?",
        "xi(ell|l)?0?|monopole",
        "xi(ell|l)?2|quadrupole",
        "xi(ell|l)?4|hexadecapole",
    ),
    POWER: (
        "k(mid|avg|eff|mean|cen)?",
        "pk?(ell|l)?0?|power|monopole",
        "pk?(ell|l)?2|quadrupole",
        "pk?(ell|l)?4|hexadecapole",
    ),
}
LARGEST_K = 10.0  # h/Mpc; a table without names whose first column goes further holds separations
FEWEST_ROWS = 4
CREDIBLE_SIGNAL = (0.02, 2e4)  # the monopole over its error, in a typical bin
CREDIBLE_WINDOW = (0.3, 3.0)  # at the smallest separations
SHORTEST_WINDOW = 150.0  # Mpc/h


def _is_path(given: Any) -> bool:
    return isinstance(given, str | PathLike)


def _name_of(given: Any, otherwise: str) -> str:
    return str(given) if _is_path(given) else otherwise


def _columns_of(given: Any, name: str) -> np.ndarray:
    """(columns, rows), of a text file, a .npy file or an array of rows."""
    if _is_path(given) and Path(given).suffix != ".npy":
        columns, header = read_numbers(Path(given))
        if "mak_mpi" in header.text and (version := re.search(r"format_version = (\d+)", header.text)):
            require_readable_version(Path(given), int(version[1]))
        return columns
    if _is_path(given):
        with parsing(Path(given)):
            given = np.load(given)
    rows = np.asarray(given)
    if rows.ndim != 2 or rows.dtype.kind not in "fiu":
        raise InputError(f"{name} holds {rows.dtype} of shape {rows.shape}. Give numbers in rows and columns.")
    return rows.T.astype(np.float64)


def _named_columns(labels: list[str]) -> tuple[str, list[int]] | None:
    """The statistic, and the numbers of its scale and multipoles. Of two columns of the scale, the first counts."""
    names = [re.sub(r"[\[(].*|[^a-z0-9]", "", label.lower()) for label in labels]
    for statistic, patterns in USUAL_NAMES.items():
        numbers = []
        for pattern in patterns:
            matches = [number for number, name in enumerate(names) if re.fullmatch(pattern, name)]
            if not matches:
                break
            numbers.append(matches[0])
        if len(numbers) > 1:
            return statistic, numbers
    return None


def _table_of(given: Any, name: str) -> tuple[str, np.ndarray, float | None]:
    """The statistic, the scale and the multipoles as rows, and a correlation function's Nyquist frequency."""
    if isinstance(given, PowerSpectrum):
        return POWER, np.array([given.k, given.power, given.quadrupole, given.hexadecapole]), None
    if isinstance(given, CorrelationFunction):
        return CORRELATION, np.array([given.r, given.xi, given.quadrupole, given.hexadecapole]), None
    columns = _columns_of(given, name)
    labels: list[str] = []
    nyquist = None
    if _is_path(given) and Path(given).suffix != ".npy":
        labels = read_labelled_numbers(Path(given))[1]
        nyquist = read_numbers(Path(given))[1].value("nyquist")
    named = _named_columns(labels)
    if named is not None:
        return named[0], columns[named[1]], nyquist
    if any(labels) or not 2 <= len(columns) <= 3:
        raise InputError(f"cannot tell what the columns of {name} are. Give s xi0 xi2 or k P0 P2, under those names.")
    statistic = CORRELATION if np.nanmax(columns[0]) > LARGEST_K else POWER
    taken = [SCALE_NAMES[statistic], *(f"{VALUE_NAMES[statistic]}{order}" for order in (0, 2))][: len(columns)]
    logger.info(f"{name} has no names, so its columns are taken to be {' '.join(taken)}, in units with h")
    return statistic, columns, nyquist


def read_measurement(given: Any, name: str = "the measured table") -> tuple[Measurement, int]:
    """With the number of multipoles that the table has, of which the measurement keeps two at most."""
    name = _name_of(given, name)
    statistic, columns, nyquist = _table_of(given, name)
    scales = columns[0]
    multipoles = columns[1:]
    while len(multipoles) > 1 and np.isnan(multipoles[-1]).all():
        multipoles = multipoles[:-1]
    if len(scales) < FEWEST_ROWS or not np.isfinite(scales).all() or scales[0] < 0 or np.diff(scales).min() <= 0:
        raise InputError(
            f"{name} needs at least {FEWEST_ROWS} rows, whose {SCALE_NAMES[statistic]} rises. Give one row for each "
            "bin, with the multipoles side by side."
        )
    return Measurement(statistic, scales, multipoles[:2], nyquist=nyquist), len(multipoles)


def _require_same_units(matrix: np.ndarray, measurement: Measurement, name: str) -> None:
    variances = np.diag(matrix)[: len(measurement.scales)]
    is_known = np.isfinite(measurement.values[0]) & (variances > 0)
    if not is_known.any():
        return  # it is refused later, as not positive
    signal = np.median(np.abs(measurement.values[0][is_known]) / np.sqrt(variances[is_known]))
    if not CREDIBLE_SIGNAL[0] < signal < CREDIBLE_SIGNAL[1] or np.allclose(np.diag(matrix), 1):
        raise InputError(
            f"{name} does not suit the table, whose typical value would be {signal:.2g} times its error. Give the "
            "covariance of the same quantity, and not its inverse or its correlation coefficients."
        )


def read_covariance_of(
    measurement: Measurement, multipoles: int, given: Any, mocks: int | None, isotropic: bool
) -> TableCovariance:
    """`multipoles` is the number that the measurement's table has."""
    name = _name_of(given, "the covariance")
    if mocks is not None:
        require_count("the number of mocks", mocks, least=2)
    matrix = _columns_of(given, name).T
    rows = len(measurement.scales)
    counts = range(1 if isotropic else len(measurement.orders), multipoles + 1)
    if matrix.shape not in [(count * rows,) * 2 for count in counts]:
        size = len(measurement.orders) * rows
        raise InputError(
            f"{name} is {matrix.shape[0]} x {matrix.shape[1]}, but the table has {rows} rows. Give a matrix of {size} "
            f"x {size}, over the monopole's rows and then any quadrupole's."
        )
    _require_same_units(matrix, measurement, name)
    return TableCovariance(matrix, mocks, name)


def read_window(given: Any) -> SurveyWindow:
    name = _name_of(given, "the window")
    s, *multipoles = _columns_of(given, name)
    is_table = len(multipoles) and len(s) >= FEWEST_ROWS and np.isfinite(multipoles).all() and np.all(np.diff(s) > 0)
    if not is_table or s[-1] < SHORTEST_WINDOW:
        raise InputError(
            f"{name} is no table of a window. Give s, rising beyond {SHORTEST_WINDOW:g} Mpc/h, and then the window's "
            "multipoles of order 0, 2, 4 and so on."
        )
    nearby = float(np.interp(10.0, s, multipoles[0]))
    if not CREDIBLE_WINDOW[0] < nearby < CREDIBLE_WINDOW[1]:
        raise InputError(
            f"the monopole of {name} is {nearby:.3g} at 10 Mpc/h, where it should be near 1. Divide the counts of "
            "pairs by their shells' volumes, and by the spectrum's normalisation."
        )
    return SurveyWindow(s, np.array(multipoles))


def multipoles_text(statistic: str, scales: np.ndarray, multipoles: Any, nyquist: float | None = None) -> str:
    columns = {f"{VALUE_NAMES[statistic]}{2 * number}": row for number, row in enumerate(multipoles)}
    return table_text(KINDS[statistic], {"nyquist": nyquist, SCALE_NAMES[statistic]: scales, **columns})


def window_text(window: SurveyWindow) -> str:
    columns = {f"Q{2 * number}": row for number, row in enumerate(window.multipoles)}
    return table_text("survey window", {"s": window.s, **columns})


def matrix_text(matrix: np.ndarray, kind: str) -> str:
    text = io.StringIO()
    np.savetxt(text, matrix, "%.15g", header=f"mak_mpi {kind}, format_version = {FORMAT_VERSION}")
    return text.getvalue()
