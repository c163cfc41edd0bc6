"""The demo's picture: a box in the upper row, and a survey in the lower."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.mesh.spectra import PowerSpectrum
from mak_mpi.plots.canvas import panels, show_plane
from mak_mpi.plots.curves import draw_correlations

ARROW_EVERY = 3  # galaxies
LONGEST_SHIFT = 20.0  # Mpc/h, on the axes
LARGEST_CONTRAST = 3.5  # on the scale of colours, which the three planes share


@dataclass
class BoxView:
    """The box's side in Mpc/h, one plane of each of three fields, and spectra against the true field, by title."""

    side: float
    planes: dict[str, np.ndarray]
    spectra: dict[str, PowerSpectrum]


@dataclass
class SurveyView:
    """Galaxies near one plane, with the shifts that were found for them and the true ones."""

    positions: np.ndarray
    shifts: np.ndarray
    true_shifts: np.ndarray


def _draw_flow(axes: Any, positions: np.ndarray, shifts: np.ndarray, title: str) -> None:
    """Each arrow leads from where the mass came from to where the galaxy is seen."""
    x, y, _ = positions[::ARROW_EVERY].T
    along_x, along_y, _ = shifts[::ARROW_EVERY].T
    axes.quiver(x, y, along_x, along_y, pivot="tip", angles="xy", scale_units="xy", scale=1, color="C3", width=0.004)
    axes.set(title=title, xlabel="Mpc/h", aspect="equal")


def _draw_box(row: np.ndarray, box: BoxView) -> None:
    *plane_axes, compared = row
    for axes, (title, plane) in zip(plane_axes, box.planes.items(), strict=True):
        show_plane(axes, plane, np.full(2, box.side), title, limit=LARGEST_CONTRAST)
    draw_correlations(compared, box.spectra)
    compared.set(title="correlation with the true linear field")


def _draw_survey(row: np.ndarray, survey: SurveyView) -> None:
    seen, found, true, compared = row
    x, y, _ = survey.positions.T
    seen.plot(x, y, ".", color="black", markersize=2)
    seen.set(title="a slice of a survey, in redshift space", xlabel="Mpc/h", aspect="equal")
    _draw_flow(found, survey.positions, survey.shifts, "reconstructed shifts")
    _draw_flow(true, survey.positions, survey.true_shifts, "true shifts")
    for flow in (found, true):
        flow.set(xlim=seen.get_xlim(), ylim=seen.get_ylim())
    limits = (-LONGEST_SHIFT, LONGEST_SHIFT)
    compared.plot(survey.true_shifts.ravel(), survey.shifts.ravel(), ".", markersize=2, alpha=0.5)
    compared.plot(limits, limits, color="grey", linewidth=0.8)
    compared.set(title="their components", xlabel="true, Mpc/h", ylabel="reconstructed", xlim=limits, ylim=limits)


def draw_demo(box: BoxView, survey: SurveyView, path: Path) -> None:
    with panels(path, 2, 4, (16, 7.6)) as all_axes:
        upper_row, lower_row = all_axes.reshape(2, 4)
        _draw_box(upper_row, box)
        _draw_survey(lower_row, survey)
