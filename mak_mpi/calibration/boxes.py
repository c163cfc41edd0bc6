"""A periodic simulation as a sample for the fit."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mak_mpi.box.api import reconstruct
from mak_mpi.box.conditions import box_conditions
from mak_mpi.box.settings import BoxSettings
from mak_mpi.calibration.sample import TrainingSample
from mak_mpi.checks import require_number
from mak_mpi.cosmology.growth import Background
from mak_mpi.cosmology.redshift_space import move_to_redshift_space
from mak_mpi.errors import InputError
from mak_mpi.estimators.calibrated.conditions import clustering_of
from mak_mpi.estimators.calibrated.features import Features
from mak_mpi.estimators.calibrated.weights import rounded
from mak_mpi.io.simulations.read import Catalog
from mak_mpi.mesh.field import Field, mesh_of, modes_on
from mak_mpi.parallel.collective import Comm


def nyquist_of(field: Field) -> float:
    return float(np.pi / mesh_of(field).cell.max())


def _in_redshift_space(points: Catalog, los: str) -> tuple[np.ndarray, float]:
    """The positions, and the growth rate."""
    if points.velocities is None:
        raise InputError("redshift space needs velocities. Read the catalogue with velocities=True.")
    background = Background(points.omega_m)
    positions = points.positions.copy()
    move_to_redshift_space(positions, points.velocities, los, background, points.redshift)
    return positions, background.growth_rate(1 / (1 + points.redshift))


@dataclass(frozen=True)
class BoxSampler:
    """`options` go to `reconstruct`."""

    options: dict[str, Any] = field(default_factory=dict)
    to_redshift_space: str | None = None

    @classmethod
    def of(cls, bias: float | None, to_redshift_space: str | None = None, **options: Any) -> "BoxSampler":
        """With a share of 1 / bias, tracers and uniform dust together cluster as the matter does."""
        require_number("the bias", 1 if bias is None else bias, above=0)
        if bias is not None and bias > 1:
            options = {"dust": "uniform", "mass_fraction": 1 / bias} | options
        if options.get("dust") == "smoothed":
            options["bias"] = bias
        options["los"] = to_redshift_space or options["los"]
        BoxSettings.from_flat(mesh=False, **options)
        return cls(options, to_redshift_space)

    def sample(self, points: Catalog, linear: Field, spacing: float | None, comm: Comm) -> TrainingSample:
        """Collective. The features' `spacing` is by default that of the cells."""
        positions, box, masses = points.positions, points.boxsize, points.masses
        options: dict[str, Any] = {"redshift": points.redshift, "omega_m": points.omega_m}
        if self.to_redshift_space:
            positions, options["growth_rate"] = _in_redshift_space(points, self.to_redshift_space)
        result = reconstruct(positions, boxsize=box, masses=masses, mesh=False, mpicomm=comm, **options | self.options)
        settings = BoxSettings.from_flat(**result.settings)
        conditions = box_conditions(comm.allreduce(len(positions)), masses, box, settings, comm)
        clustering, _ = clustering_of(positions, masses, box, conditions.spacing, comm)
        spacing = spacing or float(rounded((box.prod() / comm.allreduce(len(result.psi))) ** (1 / 3)))
        features = Features(result._cells(), spacing, settings.mesh.fft)
        truth = modes_on(features.mesh, linear) / linear.growth
        return TrainingSample(features, truth, nyquist_of(linear), conditions, clustering)
