"""The large-scale amplitude of whole simulations, on meshes that resonate with their lattice and on others.

mpirun -n 2 python benchmarks/amplitude.py [METHOD ...]

An entry is sqrt(P / P_linear) in whichever of the first four shells lies furthest from its value on a converged mesh,
which is in brackets. A method is an estimator, standard or paint.
"""

import sys

import numpy as np
from mpi4py import MPI

import mak_mpi
from mak_mpi.mesh.field import Field

# Particles along a side, the box, and a mesh that is unrelated to the lattice.
BOXES = [(32, 1000, 50), (32, 400, 37), (30, 90, 44), (48, 500, 70), (64, 2000, 100), (64, 200, 83)]
CONVERGED_CELLS_PER_SPACING = 3.3
SHELLS = 4


def field_of(method: str, snapshot: mak_mpi.Snapshot, cells: mak_mpi.Reconstruction, nmesh: int) -> Field:
    if method == "paint":
        return mak_mpi.paint(snapshot.positions, boxsize=snapshot.boxsize, nmesh=nmesh)
    if method == "standard":
        return mak_mpi.standard_reconstruction(snapshot.positions, boxsize=snapshot.boxsize, nmesh=nmesh).delta
    delta = mak_mpi.remesh(cells, nmesh=nmesh, estimator=method).delta
    assert delta is not None
    return delta


def amplitudes(field: Field, linear: Field) -> np.ndarray:
    spectrum = mak_mpi.power_spectrum(field, linear, subtract_shotnoise=False)
    return np.sqrt(spectrum.power / spectrum.reference)[:SHELLS] * linear.growth / field.growth


def show(*entries: object) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(f"| {' | '.join(map(str, entries))} |", flush=True)


def main(methods: list[str]) -> None:
    show("Method", "Lattice", "Spacing", "Mesh 1x", "1.5x", "2x", "Unrelated")
    for ngrid, box, unrelated in BOXES:
        snapshot = mak_mpi.simulate(boxsize=box, ngrid=ngrid, seed=1)
        cells = mak_mpi.reconstruct(snapshot.positions, boxsize=box, mesh=False)
        meshes = [round(CONVERGED_CELLS_PER_SPACING * ngrid), ngrid, 3 * ngrid // 2, 2 * ngrid, unrelated]
        for method in methods:
            converged, *others = (amplitudes(field_of(method, snapshot, cells, n), snapshot.linear) for n in meshes)
            worst = [np.abs(values / converged - 1).argmax() for values in others]
            entries = [f"{values[at]:.3f} ({converged[at]:.3f})" for values, at in zip(others, worst, strict=True)]
            show(method, ngrid, f"{box / ngrid:.1f}", *entries)


if __name__ == "__main__":
    main(sys.argv[1:] or ["zeldovich", "linear", "2lpt", "hybrid", "standard", "paint"])
