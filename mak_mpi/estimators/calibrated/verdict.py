"""Whether a calibration's report shows that its weights work on the simulation that was left out of the fit."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from mak_mpi.estimators.calibrated.weights import TAPER, FeatureWeights

REPORT_COLUMNS = ("k", "modes", "linear", "correlation", "amplitude", "noise")
MODES_PER_BAND = 200  # single shells have so few that they pass or fail by chance
# The best band should have the first correlation. Sparse points reach it in their best shell only, and their best band
# must then have the second, which chance does not give.
GOOD_CORRELATION = 0.5
LEAST_CORRELATION = 0.25
# The amplitude is judged where the correlation is at least this, and so where the weights do not fade.
JUDGED_CORRELATION = 0.6
SLACK_ERRORS = 3
# The factors by which the amplitude may miss 1, beyond its errors.
QUIET_AMPLITUDE = 1.15
WORST_AMPLITUDE = 1.5


class _Band(NamedTuple):
    """Neighbouring shells, in which each mode counts the same."""

    k: float
    modes: float
    correlation: float
    amplitude: float

    def amplitude_factor(self) -> float:
        """The least factor between its amplitude and 1 that chance allows."""
        relative_error = np.sqrt(max(self.correlation**-2 - 1, 0) / self.modes)
        return float(np.exp(abs(np.log(self.amplitude)) - SLACK_ERRORS * relative_error))


class Shortcoming(NamedTuple):
    text: str
    is_failure: bool


def _runs_of_shells(modes: np.ndarray) -> Iterator[slice]:
    """Each has MODES_PER_BAND modes, if there are that many. The last takes in what is left over."""
    start = 0
    for stop in range(1, len(modes) + 1):
        is_full = min(modes[start:stop].sum(), modes[stop:].sum()) >= MODES_PER_BAND
        if is_full or stop == len(modes):
            yield slice(start, stop)
            start = stop


def _bands(report: Mapping[str, np.ndarray], reach: float) -> Iterator[_Band]:
    shells = {name: report[name][report["k"] < reach] for name in REPORT_COLUMNS}
    relative_power = shells["amplitude"] ** 2 + shells["noise"] / shells["linear"]
    for run in _runs_of_shells(shells["modes"]):
        modes = shells["modes"][run]
        amplitude = np.average(shells["amplitude"][run], weights=modes)
        power = np.average(relative_power[run], weights=modes)
        correlation = amplitude / np.sqrt(power) if power > 0 else 0.0
        yield _Band(np.average(shells["k"][run], weights=modes), modes.sum(), correlation, amplitude)


def _reach_of(weights: FeatureWeights) -> float:
    """The k at which they begin to taper off. The simulation that was left out may have had a finer field."""
    has_weight = np.any([table.any(axis=0) for table in weights.tables.values()], axis=0)
    return float(weights.k[has_weight].max(initial=0)) / TAPER


def shortcoming_of(weights: FeatureWeights, report: Mapping[str, np.ndarray]) -> Shortcoming | None:
    """The worst thing that the report shows of these weights."""
    bands = list(_bands(report, _reach_of(weights)))
    best = max((band.correlation for band in bands), default=0.0)
    poor = f"the weights follow the linear field with r = {best:.2f} at best"
    if not (best > LEAST_CORRELATION and report["correlation"].max() > GOOD_CORRELATION):
        return Shortcoming(poor, is_failure=True)
    judged = [band for band in bands if band.correlation >= min(JUDGED_CORRELATION, best)]
    worst = max(judged, key=_Band.amplitude_factor)
    if worst.amplitude_factor() <= QUIET_AMPLITUDE:
        return None if best > GOOD_CORRELATION else Shortcoming(poor, is_failure=False)
    text = f"the weights give {worst.amplitude:.2f} times the linear field at k = {worst.k:.2g} h/Mpc"
    return Shortcoming(text, is_failure=worst.amplitude_factor() > WORST_AMPLITUDE)
