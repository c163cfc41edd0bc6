"""Every mesh on every number of ranks."""

from importlib.util import find_spec

import numpy as np
import pytest
from support import ROOT, run_python

SHAPES = [
    (6, 6, 6),
    (40, 40, 4),
    (104, 104, 3),
    (13, 13, 2),
    (2, 29, 30),
    (29, 2, 30),
    (3, 3, 40),
    (7, 11, 5),
    (13, 13, 13),
    (2, 2, 2),
    (10, 6, 17),
]


def check_layouts(fft):
    """On groups of 1 to 13 of the world's ranks."""
    from mpi4py import MPI
    from truth import whole

    from mak_mpi.mesh.field import Field
    from mak_mpi.mesh.mesh import Mesh
    from mak_mpi.mesh.painting import Stencil

    world = MPI.COMM_WORLD
    rng = np.random.default_rng(0)
    points = rng.random((200, 3))
    for ranks in range(1, world.size + 1):
        comm = world.Split(0 if world.rank < ranks else MPI.UNDEFINED)
        for shape in [*SHAPES, *rng.integers(2, 20, (4, 3))]:
            if comm == MPI.COMM_NULL:
                continue
            mesh = Mesh(shape, 1, comm, fft)
            expected = Stencil(Mesh(shape, 1, MPI.COMM_SELF, fft), points, "tsc").paint()
            modes = mesh.forward(Stencil(mesh, points[comm.rank :: ranks], "tsc").paint())
            truth = np.fft.rfftn(expected) / expected.size
            np.testing.assert_allclose(modes, truth[mesh.fourier_block], atol=1e-12, err_msg=f"{shape} on {ranks}")
            assert comm.allreduce(modes.size) == truth.size
            np.testing.assert_allclose(whole(Field(mesh, mesh.backward(modes)), comm), expected, atol=1e-12)
    print("layouts agree")


@pytest.mark.launches
@pytest.mark.parametrize("fft", ["mpi4py-fft", "pfft"])
def test_meshes_agree_on_1_to_13_ranks(fft):
    if fft == "pfft" and find_spec("pfft") is None:
        pytest.skip("pfft-python is not installed")
    script = f"import test_layouts; test_layouts.check_layouts('{fft}')"
    assert run_python("-m", "mpi4py", "-c", script, ranks=13, cwd=ROOT / "tests").stdout.count("layouts agree") == 13


@pytest.mark.launches
@pytest.mark.parametrize(("box", "options", "ranks"), [((400, 400, 25), [], 4), ((100, 100, 100), ["--nmesh", 6], 5)])
def test_more_slabs_than_planes_of_modes(box, options, ranks, tmp_path):
    import mak_mpi

    points = np.random.default_rng(1).random((3000, 3)) * box
    np.save(tmp_path / "points.npy", points)
    command = ["reconstruct", tmp_path / "points.npy", "--box", *box, "--tol", 1e-7, "-o", tmp_path / "out.h5"]
    run_python("-m", "mak_mpi", *command, *options, ranks=ranks)
    stored = mak_mpi.read_field(tmp_path / "out.h5")
    alone = mak_mpi.reconstruct(points, boxsize=box, nmesh=stored.nmesh, tol=1e-7)
    np.testing.assert_allclose(stored.values, alone.delta.values, atol=1e-6)
