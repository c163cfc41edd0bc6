"""What a launcher's environment variables say. This works where MPI does not load."""

from collections.abc import Mapping

# Innermost launcher first: mpirun -n 1 may itself run within a Slurm step. SLURM_NTASKS is only the allocation's size.
_TASK_COUNTS = {
    "OMPI_COMM_WORLD_SIZE": "Open MPI's mpirun",
    "MV2_COMM_WORLD_SIZE": "MVAPICH's launcher",
    "PMI_SIZE": "a PMI launcher (MPICH's or Intel's mpiexec, or srun --mpi=pmi2)",
    "SLURM_STEP_NUM_TASKS": "Slurm's srun",
}
_LONE_TASK_NUMBERS = ("PMIX_RANK", "PMI_RANK")  # some launchers state only these
_TASK_NUMBERS = ("OMPI_COMM_WORLD_RANK", "MV2_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")

LAUNCHER_REMEDY = (
    "Use that library's own mpirun, or srun with the --mpi that it supports (such as --mpi=pmix), or build mpi4py and "
    "PETSc against the launcher's MPI."
)


def launched_tasks(environment: Mapping[str, str]) -> str | None:
    """Who started several tasks, and how we know; None if the environment shows no more than one."""
    for variable, launcher in _TASK_COUNTS.items():
        if (count := environment.get(variable, "").strip()).isdecimal():
            return f"{launcher} started {int(count)} tasks ({variable})" if int(count) > 1 else None
    for variable in _LONE_TASK_NUMBERS:
        if (number := environment.get(variable, "").strip()).isdecimal() and int(number) > 0:
            return f"a launcher started this process as task {int(number)} of several ({variable})"
    return None


def task_number(environment: Mapping[str, str]) -> int:
    """0 without a launcher."""
    for variable in _TASK_NUMBERS:
        if (number := environment.get(variable, "").strip()).isdecimal():
            return int(number)
    return 0


def library_name(version_text: str) -> str:
    """Such as 'Open MPI v4.1.4', from the whole text of MPI_Get_library_version."""
    first_line = version_text.strip("\0 \n").splitlines()[0]
    return " ".join(first_line.split(",")[0].split())
