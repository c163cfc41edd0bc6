"""Independent answers to test against, and inputs that are hard for a Laguerre diagram."""

from itertools import product

import numpy as np
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, HalfspaceIntersection


def halfspaces(points, psi, box, cell):
    """Rows (normal, -offset) of every periodic image of every point, relative to the cell's own point."""
    nearest = points - points[cell]
    nearest -= box * np.rint(nearest / box)
    apart = (nearest[None] + np.array(list(product((-1, 0, 1), repeat=3)))[:, None] * box).reshape(-1, 3)
    offsets = 0.5 * (apart**2).sum(axis=1) + psi[cell] - np.tile(psi, 27)
    lengths = np.linalg.norm(apart, axis=1)
    return (np.column_stack([apart, -offsets])[lengths > 0]) / lengths[lengths > 0, None]


def tetrahedra(planes):
    """Corners and volumes of tetrahedra that fill the halfspaces' intersection. By Qhull, for unit normals."""
    inner = linprog(
        [0, 0, 0, -1], np.column_stack([planes[:, :3], np.ones(len(planes))]), -planes[:, 3], bounds=(None, None)
    )
    if inner.x[3] < 1e-7:
        return np.empty((0, 4, 3)), np.empty(0)
    corners = HalfspaceIntersection(planes, inner.x[:3]).intersections - inner.x[:3]
    triangles = corners[ConvexHull(corners, qhull_options="Qt Q12").simplices]
    return np.pad(triangles, [(0, 0), (0, 1), (0, 0)]) + inner.x[:3], np.abs(np.linalg.det(triangles)) / 6


def volume_and_centroid(planes):
    """(0, 0) if nothing is inside."""
    corners, volumes = tetrahedra(planes)
    return volumes.sum(), volumes @ corners.mean(axis=1) / (volumes.sum() or 1)


def brute_force(points, psi, box, cells=None):
    """Volumes, and centroids relative to the points."""
    chosen = range(len(points)) if cells is None else cells
    volumes, centroids = zip(*(volume_and_centroid(halfspaces(points, psi, box, cell)) for cell in chosen), strict=True)
    return np.array(volumes), np.array(centroids)


def lattice(*counts):
    """In the unit box."""
    return np.array(list(product(*(np.arange(count) / count for count in counts))))


def clustered(count, seed, box=1.0):
    rng = np.random.default_rng(seed)
    centres = rng.random((max(count // 60, 1), 3))
    spread = 0.25 * len(centres) ** (-1 / 3) * rng.random((count, 1)) ** 2
    return (centres[rng.integers(len(centres), size=count)] + spread * rng.normal(size=(count, 3))) % 1 * box


def field_from(values, boxsize, comm, **attributes):
    from mak_mpi.mesh.field import Field
    from mak_mpi.mesh.mesh import Mesh

    mesh = Mesh(values.shape, boxsize, comm)
    return Field(mesh, np.array(values[mesh.block], np.float64), **attributes)


def whole(field, comm):
    return comm.bcast(field.gather())


def correlation_at(field, truth, wavenumbers):
    """r in shells k +- 0.025."""
    from mak_mpi import power_spectrum

    shells = [power_spectrum(field, truth, kmin=k - 0.025, kmax=k + 0.025, dk=0.05) for k in wavenumbers]
    return np.array([shell.correlation[0] for shell in shells])


def fastpm_linear_field(path, comm):
    """fastpm-64's linear field on 64^3 nodes at 6 j + offset Mpc/h, for the offsets 0 and 3 (its lattice)."""
    coarse = np.fromfile(path / "bigfile_gridk/LinearDensityK/000000", "<c8").reshape(32, 32, 17)
    harmonics, modes = np.r_[0:16, -15:0], np.zeros((64, 64, 33), complex)
    modes[np.ix_(harmonics, harmonics, range(16))] = coarse[np.ix_(harmonics, harmonics, range(16))]
    modes[0, 0, 0] = 0
    k = 2 * np.pi * (np.fft.fftfreq(64, 6)[:, None, None] + np.fft.fftfreq(64, 6)[:, None] + np.fft.rfftfreq(64, 6))
    return [field_from(np.fft.irfftn(modes * np.exp(1j * k * (at - 3))) * 64**3, 384, comm) for at in (0, 3)]
