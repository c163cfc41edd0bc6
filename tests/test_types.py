"""What mypy makes of a user's script, outside the checkout."""

import ast
import re

import pytest
from support import ROOT, run_python

import mak_mpi

RIGHT = """
import numpy as np
import mak_mpi

result = mak_mpi.reconstruct(np.zeros((9, 3)), boxsize=100, nmesh=32)
result.save("out.h5", overwrite=True)
if result.delta is not None:
    print(mak_mpi.power_spectrum(result.delta).k)
recon = mak_mpi.MAKReconstruction(f=0.8, bias=2.0, cellsize=10, positions=np.zeros((9, 3)))
recon.assign_data(np.zeros((9, 3)))
"""
WRONG = {
    "mak_mpi.reconstruct(np.zeros((9, 3)), box_size=100)": "call-arg",
    "mak_mpi.reconstruct(np.zeros((9, 3)), boxsize=100, tol='tight')": "arg-type",
    "mak_mpi.power_spectrum(result)": "arg-type",
    "result.displacements": "attr-defined",
    "mak_mpi.reconstrct": "attr-defined",
    "recon.set_density_contrast(smoothing_radius='wide')": "arg-type",
}
SCRIPT = [*RIGHT.splitlines(), *WRONG, *(f"reveal_type(mak_mpi.{name})" for name in mak_mpi.__all__)]


@pytest.fixture(scope="module")
def verdict(tmp_path_factory):
    folder = tmp_path_factory.mktemp("user")
    (folder / "script.py").write_text("\n".join(SCRIPT))
    return run_python(
        "-m", "mypy", "--cache-dir", ROOT / ".mypy_cache/user", "script.py", cwd=folder, check=False
    ).stdout


def test_wrong_calls_are_rejected_and_right_ones_are_not(verdict):
    errors = re.findall(r"^script.py:(\d+): error: .*\[([a-z-]+)\]$", verdict, re.MULTILINE)
    assert {SCRIPT[int(line) - 1]: code for line, code in errors} == WRONG, verdict


def test_no_public_name_is_any(verdict):
    revealed = re.findall(r'Revealed type is "(.*)"', verdict)
    assert len(revealed) == len(mak_mpi.__all__) and "Any" not in revealed


def test_the_stub_names_the_objects_that_load():
    stub = ast.parse((ROOT / "mak_mpi/__init__.pyi").read_text())
    declared = {alias.asname: f"mak_mpi.{statement.module}" for statement in stub.body for alias in statement.names}
    assert declared.pop("__version__") == "mak_mpi.version"
    assert declared == {name: getattr(mak_mpi, name).__module__ for name in mak_mpi.__all__ if name != "__version__"}
