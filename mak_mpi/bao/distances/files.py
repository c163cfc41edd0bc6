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
# Patterns of names without units or punctuation.
SCALE_PATTERNS = {CORRELATION: "[sr](mid|avg|eff|mean|cen)?", POWER: "k(mid|avg|eff|mean|cen)?"}
VALUE_PATTERNS = {CORRELATION: "(xi|corr)(ell|l)?", POWER: "(pk?|power)(ell|l)?"}
ORDER_PATTERNS = ("0?|mono(pole)?", "2|quad(rupole)?", "4|hexa?(decapole)?")
LIKE_A_COLUMN = re.compile(r"[srk]_?(min|max|lo|low|hi|high|mid|avg|eff|mean|cen)?|.*(xi|corr|pole|err).*|pk?\d?")
LARGEST_K = 10.0  # h/Mpc; a table without names whose first column goes further holds separations
FEWEST_ROWS = 4
CREDIBLE_SIGNAL = (0.02, 2e4)  # the monopole over its error, in a typical bin
LARGEST_ZIGZAG = 1.5  # the typical second difference of the logarithms of the variances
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


def _bare_name(label: str) -> str:
    return re.sub(r"[\[(].*|[^a-z0-9]", "", label.lower())


def _named_columns(labels: list[str]) -> tuple[str, list[int]] | None:
    """The statistic, and the numbers of its scale and multipoles. Of two columns of the scale, the first counts."""
    for statistic, scale in SCALE_PATTERNS.items():
        patterns = [scale, *(f"({VALUE_PATTERNS[statistic]})?({order})" for order in ORDER_PATTERNS)]
        numbers = []
        for pattern in patterns:
            matches = [
                number for number, name in enumerate(map(_bare_name, labels)) if name and re.fullmatch(pattern, name)
            ]
            if not matches:
                break
            numbers.append(matches[0])
        if len(numbers) > 1:
            return statistic, numbers
    return None


def _require_units_with_h(label: str, name: str) -> None:
    unit = label.lower().removeprefix(_bare_name(label))
    if "mpc" in unit and "h" not in unit:
        raise InputError(f"{name} has the column {label}, whose unit lacks h. Give it in Mpc/h or h/Mpc.")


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
        statistic, numbers = named
        _require_units_with_h(labels[numbers[0]], name)
        return statistic, columns[numbers], nyquist
    has_names = any(LIKE_A_COLUMN.fullmatch(_bare_name(label)) for label in labels)  # and not a title of as many words
    if has_names or not 2 <= len(columns) <= 4:
        seen = f"the columns {' '.join(labels)}" if has_names else f"{len(columns)} columns without names"
        raise InputError(f"{name} has {seen}. Give s xi0 xi2 or k P0 P2 under those names, at the bins' centres.")
    statistic = CORRELATION if np.nanmax(columns[0]) > LARGEST_K else POWER
    taken = [SCALE_NAMES[statistic], *(f"{VALUE_NAMES[statistic]}{order}" for order in (0, 2, 4))][: len(columns)]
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
    if scales[0] == 0:
        raise InputError(f"{name} begins at 0, so it has its bins' lower edges. Give their centres.")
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


def _require_usual_order(matrix: np.ndarray, rows: int, name: str) -> None:
    """A quadrupole has about five times the monopole's variance, which changes smoothly from bin to bin."""
    if len(matrix) < 2 * rows or not np.all(np.diag(matrix) > 0):
        return
    logarithms = np.log(np.diag(matrix))
    alternates = np.median(np.abs(np.diff(logarithms, 2))) > LARGEST_ZIGZAG
    if alternates or np.median(logarithms[rows : 2 * rows] - logarithms[:rows]) < 0:
        fault = "alternate between large and small" if alternates else "are smaller for the quadrupole"
        raise InputError(f"the variances of {name} {fault}. Put all the monopole's rows first, and then the others.")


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
        found = "a monopole and a quadrupole" if multipoles > 1 else "a monopole, and no column xi2 or P2"
        raise InputError(
            f"{name} is {matrix.shape[0]} x {matrix.shape[1]}, but the table has {rows} rows of {found}. Give a "
            f"matrix of {size} x {size}, over the monopole's rows and then any quadrupole's."
        )
    _require_same_units(matrix, measurement, name)
    _require_usual_order(matrix, rows, name)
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
