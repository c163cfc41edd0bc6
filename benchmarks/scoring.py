"""What the benchmarks of accuracy share: comparing a field with the true linear one, and printing the result."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

import mak_mpi
from mak_mpi.checks import axis_of
from mak_mpi.mesh.field import compensated_modes, mesh_of, modes_on

SHELL_WIDTH = 0.05  # h/Mpc


@dataclass(frozen=True)
class Shells:
    """r(k) and the amplitude, which `power` calls the propagator, with one value for each wavenumber."""

    correlation: np.ndarray
    amplitude: np.ndarray


DAMPED_K = (0.03, 0.25)  # h/Mpc, where the wiggles are


def shells_against(field: mak_mpi.Field, truth: mak_mpi.Field, wavenumbers: Sequence[float]) -> Shells:
    """Collective. How well `field` follows `truth`, in a shell centred on each of the wavenumbers."""
    correlations = []
    amplitudes = []
    for k in wavenumbers:
        shell = mak_mpi.power_spectrum(field, truth, kmin=k - SHELL_WIDTH / 2, kmax=k + SHELL_WIDTH / 2, dk=SHELL_WIDTH)
        assert shell.correlation is not None and shell.propagator is not None
        correlations.append(shell.correlation[0])
        amplitudes.append(shell.propagator[0])
    return Shells(np.array(correlations), np.array(amplitudes))


def mesh_in(result: mak_mpi.Reconstruction) -> mak_mpi.Field:
    """The mesh of a result that is known to have one."""
    assert result.delta is not None
    return result.delta


def print_row(label: str, cells: Iterable[str]) -> None:
    """One row of a Markdown table."""
    print(f"| {label} | {' | '.join(cells)} |", flush=True)


def damping_of(field: mak_mpi.Field, truth: mak_mpi.Field, los: str) -> tuple[float, float]:
    """On one rank. Sigma along and across the line of sight, in Mpc/h, from how the field follows the linear one.

    The wiggles are damped as the square of the propagator, which is fitted by (b + f mu^2) exp(-k^2 Sigma(mu)^2 / 4).
    """
    mesh = mesh_of(field)
    k2 = mesh.k_squared()
    is_used = (k2 > DAMPED_K[0] ** 2) & (k2 < DAMPED_K[1] ** 2)
    along2 = np.broadcast_to(mesh.wavenumbers()[axis_of(los)] ** 2, k2.shape)[is_used].astype(np.float64)
    k2 = k2[is_used].astype(np.float64)
    found = compensated_modes(field)[is_used]
    true = modes_on(mesh, truth)[is_used]
    ratios = (found / true).real * np.sqrt(np.vdot(true, true).real / np.vdot(found, found).real)

    def misfits(parameters: np.ndarray) -> np.ndarray:
        bias, growth_rate, along_squared, across_squared = parameters
        damping = np.exp(-(along2 * along_squared + (k2 - along2) * across_squared) / 4)
        return (ratios - (bias + growth_rate * along2 / k2) * damping) * np.abs(true) / np.abs(true).mean()

    squares = least_squares(misfits, [1.0, 0.2, 20.0, 10.0], x_scale=[0.1, 0.1, 5, 5]).x[2:]
    along, across = np.sqrt(np.maximum(squares, 0))
    return float(along), float(across)
