"""Independent answers to test against, and inputs that are hard for a Laguerre diagram."""

from itertools import product

import numpy as np
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, HalfspaceIntersection


def halfspaces(points, psi, box, cell):
    """Rows (normal, -offset) of every periodic image of every point, relative to the cell's own point."""
    nearest = points - points[cell]
    nearest -= box * np.rint(nearest / box)
    images = np.array(list(product((-1, 0, 1), repeat=3))) * box
    apart = (nearest[None] + images[:, None]).reshape(-1, 3)
    offsets = 0.5 * (apart**2).sum(axis=1) + psi[cell] - np.tile(psi, len(images))
    lengths = np.linalg.norm(apart, axis=1)
    is_other = lengths > 0
    return np.column_stack([apart, -offsets])[is_other] / lengths[is_other, None]


def largest_inner_sphere(planes):
    """Its centre and its radius, which is negative if the halfspaces have nothing in common."""
    normals = planes[:, :3]
    offsets = -planes[:, 3]
    constraints = np.column_stack([normals, np.ones(len(planes))])
    *centre, radius = linprog([0, 0, 0, -1], constraints, offsets, bounds=(None, None)).x
    return np.array(centre), radius


def tetrahedra(planes):
    """Corners and volumes of tetrahedra that fill the halfspaces' intersection. By Qhull, for unit normals."""
    centre, radius = largest_inner_sphere(planes)
    if radius < 1e-7:
        return np.empty((0, 4, 3)), np.empty(0)
    corners = HalfspaceIntersection(planes, centre).intersections - centre
    triangles = corners[ConvexHull(corners, qhull_options="Qt Q12").simplices]
    volumes = np.abs(np.linalg.det(triangles)) / 6
    with_apex = np.pad(triangles, [(0, 0), (0, 1), (0, 0)])  # the centre is each one's fourth corner
    return with_apex + centre, volumes


def volume_and_centroid(planes):
    """(0, 0) if nothing is inside."""
    corners, volumes = tetrahedra(planes)
    volume = volumes.sum()
    if volume == 0:
        return volume, np.zeros(3)
    return volume, volumes @ corners.mean(axis=1) / volume


def brute_force(points, psi, box, cells=None):
    """Volumes, and centroids relative to the points."""
    chosen = range(len(points)) if cells is None else cells
    volumes = []
    centroids = []
    for cell in chosen:
        volume, centroid = volume_and_centroid(halfspaces(points, psi, box, cell))
        volumes.append(volume)
        centroids.append(centroid)
    return np.array(volumes), np.array(centroids)


def lattice(*counts):
    """In the unit box."""
    return np.array(list(product(*(np.arange(count) / count for count in counts))))


def clustered(count, seed, box=1.0):
    """Clumps of about 60 points, with dense cores."""
    rng = np.random.default_rng(seed)
    centres = rng.random((max(count // 60, 1), 3))
    spread = 0.25 * len(centres) ** (-1 / 3) * rng.random((count, 1)) ** 2
    clump = rng.integers(len(centres), size=count)
    points = centres[clump] + spread * rng.normal(size=(count, 3))
    return points % 1 * box


def field_from(values, boxsize, comm, **attributes):
    from mak_mpi.mesh.field import Field
    from mak_mpi.mesh.mesh import Mesh

    mesh = Mesh(values.shape, boxsize, comm)
    return Field(mesh, np.array(values[mesh.block], np.float64), **attributes)


def whole(field, comm):
    """The whole mesh, on every rank."""
    return comm.bcast(field.gather())


def correlation_at(field, truth, wavenumbers):
    """r in shells k +- 0.025."""
    from mak_mpi import power_spectrum

    shells = [power_spectrum(field, truth, kmin=k - 0.025, kmax=k + 0.025, dk=0.05) for k in wavenumbers]
    return np.array([shell.correlation[0] for shell in shells])


def fastpm_linear_field(path, comm):
    """fastpm-64's linear field on 64^3 nodes at 6 j + offset Mpc/h, for the offsets 0 and 3 (its lattice)."""
    coarse = np.fromfile(path / "bigfile_gridk/LinearDensityK/000000", "<c8").reshape(32, 32, 17)
    harmonics = np.r_[0:16, -15:0]
    modes = np.zeros((64, 64, 33), complex)
    modes[np.ix_(harmonics, harmonics, range(16))] = coarse[np.ix_(harmonics, harmonics, range(16))]
    modes[0, 0, 0] = 0
    frequencies = np.fft.fftfreq(64, 6)
    k_sum = 2 * np.pi * (frequencies[:, None, None] + frequencies[:, None] + np.fft.rfftfreq(64, 6))
    fields = []
    for offset in (0, 3):
        shifted = modes * np.exp(1j * k_sum * (offset - 3))
        fields.append(field_from(np.fft.irfftn(shifted) * 64**3, 384, comm))
    return fields
