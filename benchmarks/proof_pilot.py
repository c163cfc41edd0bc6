"""Measures what proof.py fixes beforehand: the standard method's best radius, and each method's damping.

python benchmarks/proof_pilot.py SEED

It compares each method's field in one mock with the true linear field. Give a seed that the proof does not use.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from measure import Row, markdown
from proof_mocks import ALONE, DENSITIES, SPECTRUM_CELL, observe, points_after, reconstructed
from scoring import damping_of

import mak_mpi
from mak_mpi.bao.distances.settings import LINEAR_FIELD
from mak_mpi.bao.forecast import forecast_errors
from mak_mpi.mesh.field import Field, mesh_of
from mak_mpi.mesh.grid import Grid
from mak_mpi.survey.geometry import padded_box
from mak_mpi.survey.spectra.box import power_grid
from mak_mpi.survey.spectra.fkp import FkpField, InterlacedPainting, field_and_normalisation

METHODS = ("standard 15", "none", "standard 10", "standard 7", "standard 5", "mak", LINEAR_FIELD)
LINE_OF_SIGHT = "x"  # at the wedge's centre


def linear_at(linear: Field, positions: np.ndarray) -> np.ndarray:
    mesh = mesh_of(linear)
    sharpened = mesh.sharpened(linear.values, "pcs") / linear.growth
    return Grid(mesh, np.zeros(3), "pcs").read([sharpened], positions)[:, 0]


def field_and_truth(mock: mak_mpi.MockSurvey, linear: Field, method: str) -> tuple[Field, Field]:
    """The truth is the linear field under the same window."""
    if method == LINEAR_FIELD:
        reconstruction = reconstructed(mock, method)
        grid = Grid(mesh_of(reconstruction.linear), reconstruction.offset)
        field = reconstruction.linear
        window = reconstruction.window.values
    else:
        points = points_after(mock, method)
        grid = power_grid(padded_box(points.randoms.bounds, SPECTRUM_CELL), ALONE)
        field = Field(grid.mesh, grid.mesh.backward(field_and_normalisation(points, grid)[0].modes))
        painted = InterlacedPainting.of(grid, mock.randoms_positions, mock.randoms_weights)
        window = grid.mesh.backward_smoothed(FkpField.of_signed(painted).modes, 5.0)
    nodes = np.column_stack([each.ravel() for each in np.broadcast_arrays(*grid.coordinates())]).astype(np.float64)
    return field, Field(grid.mesh, window * linear_at(linear, nodes).reshape(window.shape))


def main() -> None:
    with TemporaryDirectory() as scratch:
        (Path(scratch) / "nz.txt").write_text(DENSITIES)
        observation, linear = observe(int(sys.argv[1]), True, Path(scratch))
    rows: list[Row] = []
    forecasts = []
    for method in METHODS:
        field, truth = field_and_truth(observation.mock, linear, method)
        forecasts.append(forecast_errors(field, truth, LINE_OF_SIGHT))
        along, across = damping_of(field, truth, LINE_OF_SIGHT)
        ratios = np.divide(forecasts[-1], forecasts[0])
        errors = {"alpha_iso": f"{ratios[0]:.3f}", "alpha_ap": f"{ratios[1]:.3f}"}
        rows.append({"method": method, **errors, "damping along": f"{along:.1f}", "across": f"{across:.1f}"})
    print(markdown("Forecast errors over those of the first row, and dampings in Mpc/h", rows))


if __name__ == "__main__":
    main()
