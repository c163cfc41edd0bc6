"""Choosing weights that suit the points, before the solve, and applying them after it."""

from dataclasses import replace

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.estimators.calibrated.conditions import Conditions, clustering_of
from mak_mpi.estimators.calibrated.features import Cells, Features
from mak_mpi.estimators.calibrated.shipped import REMEDY, shipped_calibrations
from mak_mpi.estimators.calibrated.weighted_sum import calibrated_modes, smoothstep
from mak_mpi.estimators.calibrated.weights import Calibration, blended
from mak_mpi.mesh.field import Field
from mak_mpi.mesh.mesh import Mesh, resized_modes
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.report import log

SHIPPED = "shipped weights"
CLUSTERING_FACTOR, CLUSTERING_ERRORS = 1.3, 3
# Of the way from a lattice's irregularity to a random sample's. Stronger clustering moves both a little.
IRREGULAR = (0.25, 0.75)


class CalibratedEstimator:
    """The user's calibration, or else the shipped ones. All is collective, and what does not suit is refused."""

    def __init__(self, given: Calibration | None, found: Conditions, comm: Comm) -> None:
        self._found, self._comm = found, comm
        if given and (mismatch := given._conditions.mismatch(found)):
            raise InputError(f"the calibration is {mismatch}. Match its options, or run calibrate for these points.")
        self._candidates = [given] if given else on_root(comm, lambda: shipped_calibrations(found))
        self.spacing = self._candidates[0]._spacing

    def require_clustering(self, positions: np.ndarray, masses: np.ndarray | None, box: np.ndarray) -> None:
        """Nothing else tells galaxies from matter, or a redshift that was only assumed from the true one."""
        measured, error = clustering_of(positions, masses, box, self._found.spacing, self._comm)
        expected = [candidate._clustering for candidate in self._candidates]
        ratio = measured / np.clip(measured, min(expected), max(expected))
        if max(ratio, 1 / max(ratio, 1e-9)) > CLUSTERING_FACTOR * (1 + CLUSTERING_ERRORS * error):
            raise InputError(
                f"these points cluster {ratio:.2f} times as strongly as those that the weights are for, at redshift "
                f"{self._found.redshift:.3g}. Check --redshift. If it is right, they are other tracers or of another "
                f"universe. {REMEDY}."
            )

    def _settled(self, irregularity: float) -> Calibration:
        if len(self._candidates) == 1:
            return self._candidates[0]
        lattice, random = self._candidates
        place = (irregularity - lattice._irregularity) / (random._irregularity - lattice._irregularity)
        share = round(float(smoothstep(place, *IRREGULAR)), 2)
        sampling = {0.0: "a whole lattice", 1.0: "a random sample"}.get(share, f"a sample that is {share:.0%} random")
        origin = f"{SHIPPED} for {sampling}, {self.spacing:.3g} Mpc/h apart at redshift {self._found.redshift:.3g}"
        return replace(blended(self._candidates, [1 - share, share], self.spacing), _origin=origin)

    def field(self, cells: Cells, mesh: Mesh, growth: float) -> tuple[Field, Calibration]:
        """The linear field times `growth`, and the weights that gave it."""
        features = Features(cells, self.spacing, mesh.fft)
        calibration = self._settled(features.irregularity)
        log(self._comm, f"calibration: {calibration.name}")
        modes, source = calibrated_modes(features, calibration), features.mesh
        del features
        values = mesh.backward(resized_modes(modes, source, mesh))
        values *= growth
        return Field(mesh, values, "none", growth), calibration


def unless_shipped(calibration: Calibration | None) -> Calibration | None:
    """Shipped weights are chosen afresh each time."""
    return None if calibration is None or calibration._origin.startswith(SHIPPED) else calibration
