"""Refusing outputs for which the disk, or the limit on a file's size, has no room, before the work that makes them."""

import shutil
from collections.abc import Mapping
from pathlib import Path

from mak_mpi.errors import MakError
from mak_mpi.parallel.collective import Comm, fail_together
from mak_mpi.parallel.limits import file_size_limit, in_words


def _require_free_space(sizes: Mapping[Path, float], other_remedy: str) -> None:
    largest = max(sizes, key=sizes.__getitem__)
    needed = sum(sizes.values())
    disk = shutil.disk_usage(largest.parent)
    states_size = disk.total > 0  # some file systems do not
    if states_size and disk.free < needed:
        raise MakError(
            f"this job needs about {in_words(needed)} on a file system that has {in_words(disk.free)} free, "
            f"above all for {largest}. Free some space, or write elsewhere{other_remedy}."
        )


def _require_below_limit(sizes: Mapping[Path, float], other_remedy: str) -> None:
    largest = max(sizes, key=sizes.__getitem__)
    limit = file_size_limit()
    if limit is not None and sizes[largest] > limit:
        raise MakError(
            f"{largest} needs about {in_words(sizes[largest])}, and ulimit -f allows a file {in_words(limit)}. "
            f"Raise that limit{other_remedy}."
        )


def require_disk_space(sizes: Mapping[Path, float], comm: Comm, remedy: str | None = None) -> None:
    """Collective. Refuse to write files of about these sizes in bytes, if they do not fit into their common folder.

    That folder exists. `remedy` ends a sentence that begins with "Use", if the files can be made smaller.
    """
    other_remedy = "" if remedy is None else f", or use {remedy}"
    with fail_together(comm):
        if comm.rank == 0:
            _require_free_space(sizes, other_remedy)
            _require_below_limit(sizes, other_remedy)
