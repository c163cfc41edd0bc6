"""The large-scale amplitude of whole simulations, on meshes that resonate with their lattice and on others.

mpirun -n 2 python benchmarks/amplitude.py [METHOD ...]

An entry is sqrt(P / P_linear) in whichever of the first four shells lies furthest from its value on a converged mesh,
which is in brackets. A method is an estimator, standard or paint.
"""

import argparse
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

import mak_mpi
from mak_mpi.mesh.field import Field


class Case(NamedTuple):
    ngrid: int  # particles per side
    box: float  # Mpc/h
    unrelated_nmesh: int  # a mesh that does not resonate with the lattice


CASES = [
    Case(32, 1000, 50),
    Case(32, 400, 37),
    Case(30, 90, 44),
    Case(48, 500, 70),
    Case(64, 2000, 100),
    Case(64, 200, 83),
]
METHODS = ["zeldovich", "linear", "2lpt", "hybrid", "standard", "paint"]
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


def worst_entry(values: np.ndarray, converged: np.ndarray) -> str:
    shell = np.abs(values / converged - 1).argmax()
    return f"{values[shell]:.3f} ({converged[shell]:.3f})"


def show_case(case: Case, methods: list[str]) -> None:
    ngrid = case.ngrid
    snapshot = mak_mpi.simulate(boxsize=case.box, ngrid=ngrid, seed=1)
    cells = mak_mpi.reconstruct(snapshot.positions, boxsize=case.box, mesh=False)
    converged_nmesh = round(CONVERGED_CELLS_PER_SPACING * ngrid)
    for method in methods:
        converged = amplitudes(field_of(method, snapshot, cells, converged_nmesh), snapshot.linear)
        entries = []
        for nmesh in (ngrid, 3 * ngrid // 2, 2 * ngrid, case.unrelated_nmesh):
            values = amplitudes(field_of(method, snapshot, cells, nmesh), snapshot.linear)
            entries.append(worst_entry(values, converged))
        show(method, ngrid, f"{case.box / ngrid:.1f}", *entries)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("methods", nargs="*", default=METHODS, metavar="METHOD", help=f"default: {' '.join(METHODS)}")
    arguments = parser.parse_args()
    show("Method", "Lattice", "Spacing", "Mesh 1x", "1.5x", "2x", "Unrelated")
    for case in CASES:
        show_case(case, arguments.methods)


if __name__ == "__main__":
    main()
