"""A job on several hosts, which benchmarks/network.py makes from network namespaces."""

import os
import subprocess
import sys

import h5py
import numpy as np
import pytest
from support import MPI_ENVIRONMENT, ROOT, run_cli
from truth import clustered


def namespaces():
    return subprocess.run(["ip", "netns"], capture_output=True, text=True, check=True).stdout


@pytest.mark.launches
def test_three_hosts_agree_with_one_rank_and_are_removed(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    import network

    if missing := network.missing_requirement(delays=False):
        pytest.skip(missing)
    np.save(tmp_path / "in.npy", clustered(5000, 1, 100.0))
    job = ["reconstruct", tmp_path / "in.npy", "--box", 100, "--tol", 1e-7, "--nmesh", 12, "--force", "-o"]
    before = namespaces()
    with network.private_hosts(3) as hosts:
        command = hosts.command(1, sys.executable, "-m", "mak_mpi", *job, tmp_path / "hosts.h5")
        subprocess.run(
            command, env={**os.environ, **MPI_ENVIRONMENT}, stdin=subprocess.DEVNULL, check=True, timeout=200
        )
    assert namespaces() == before
    run_cli(*job, tmp_path / "alone.h5")
    with h5py.File(tmp_path / "hosts.h5") as together, h5py.File(tmp_path / "alone.h5") as alone:
        assert together.attrs["ranks"] == 3
        np.testing.assert_allclose(together["particles/displacement"], alone["particles/displacement"], atol=1e-4)
