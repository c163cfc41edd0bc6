"""What the benchmarks of accuracy share: comparing a field with the true linear one, and printing the result."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

import mak_mpi

SHELL_WIDTH = 0.05  # h/Mpc


@dataclass(frozen=True)
class Shells:
    """r(k) and the amplitude, which `power` calls the propagator, with one value for each wavenumber."""

    correlation: np.ndarray
    amplitude: np.ndarray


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
