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
# How the variables begin that any launcher or batch system sets, by which MPI could find other tasks.
_LAUNCHER_PREFIXES = ("OMPI_COMM_", "MV2_COMM_", "PMI", "SLURM_", "ALPS_", "PALS_", "FLUX_", "JSM_")

LAUNCHER_REMEDY = (
    "Use that library's own mpirun, or srun with the --mpi that it supports (such as --mpi=pmix), or build mpi4py and "
    "PETSc against the launcher's MPI."
)


def _number_in(environment: Mapping[str, str], variable: str) -> int | None:
    text = environment.get(variable, "").strip()
    return int(text) if text.isdecimal() else None


def launched_tasks(environment: Mapping[str, str]) -> str | None:
    """Who started several tasks, and how we know; None if the environment shows no more than one."""
    for variable, launcher in _TASK_COUNTS.items():
        count = _number_in(environment, variable)
        if count is None:
            continue
        if count <= 1:
            return None
        return f"{launcher} started {count} tasks ({variable})"
    for variable in _LONE_TASK_NUMBERS:
        number = _number_in(environment, variable)
        if number is not None and number > 0:
            return f"a launcher started this process as task {number} of several ({variable})"
    return None


def may_have_launcher(environment: Mapping[str, str]) -> bool:
    """False only for a process that was plainly started by itself."""
    return any(variable.startswith(_LAUNCHER_PREFIXES) for variable in environment)


def task_number(environment: Mapping[str, str]) -> int:
    """This process's number among the launcher's tasks, and 0 without a launcher."""
    for variable in _TASK_NUMBERS:
        number = _number_in(environment, variable)
        if number is not None:
            return number
    return 0


def library_name(version_text: str) -> str:
    """Such as 'Open MPI v4.1.4', from the whole text of MPI_Get_library_version."""
    first_line = version_text.strip("\0 \n").splitlines()[0]
    name, _, _ = first_line.partition(",")
    return " ".join(name.split())
