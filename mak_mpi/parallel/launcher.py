"""Notices a launcher that does not match the MPI library, under which each task believes that it is alone."""

import logging
import os
from collections.abc import Mapping
from functools import cache

from mpi4py import MPI

# Innermost launcher first: mpirun -n 1 may itself run within a Slurm step. SLURM_NTASKS is only the allocation's size.
_TASK_COUNTS = {
    "OMPI_COMM_WORLD_SIZE": "Open MPI's mpirun",
    "MV2_COMM_WORLD_SIZE": "MVAPICH's launcher",
    "PMI_SIZE": "a PMI launcher (MPICH's or Intel's mpiexec, or srun --mpi=pmi2)",
    "SLURM_STEP_NUM_TASKS": "Slurm's srun",
}
_TASK_NUMBERS = ("PMIX_RANK", "PMI_RANK")  # some launchers state only these


def launched_tasks(environment: Mapping[str, str]) -> str | None:
    """Who started several tasks, and how we know; None if the environment shows no more than one."""
    for variable, launcher in _TASK_COUNTS.items():
        if (count := environment.get(variable, "").strip()).isdecimal():
            return f"{launcher} started {int(count)} tasks ({variable})" if int(count) > 1 else None
    for variable in _TASK_NUMBERS:
        if (number := environment.get(variable, "").strip()).isdecimal() and int(number) > 0:
            return f"a launcher started this process as task {int(number)} of several ({variable})"
    return None


def mpi_library() -> str:
    first_line = MPI.Get_library_version().strip("\0 \n").splitlines()[0]
    return " ".join(first_line.split(",")[0].split())


@cache
def _warn_once(launch: str) -> None:
    logging.getLogger("mak_mpi").warning(
        f"{launch}, but MPI's world has one rank, so each task does the whole job alone. The MPI library that was "
        f"loaded is {mpi_library()}. Use that library's own mpirun, or srun with the --mpi that it supports (such as "
        "--mpi=pmix), or build mpi4py and PETSc against the launcher's MPI."
    )


def warn_of_wrong_launcher() -> None:
    if MPI.COMM_WORLD.size == 1 and (launch := launched_tasks(os.environ)):
        _warn_once(launch)
