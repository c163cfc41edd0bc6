"""Finding all the files of a set from the name of one."""

import re
from pathlib import Path

from mak_mpi.errors import InputError


def numbered_files(path: Path, count: int) -> list[Path]:
    """All the files of a snapshot, from the name of one: base.0, base.1, ... or base.0.hdf5, ..."""
    if count <= 1:
        return [path]
    found = re.fullmatch(r"(.*)\.\d+(\.hdf5|\.h5)?", path.name)
    if not found:
        raise InputError(f"{path} is one of {count} files, but is not named BASE.0, BASE.1, ... Restore the names.")
    files = []
    for number in range(count):
        files.append(path.with_name(f"{found[1]}.{number}{found[2] or ''}"))
        if not files[-1].is_file():
            raise InputError(f"{files[-1]} is missing: the snapshot has {count} files. Copy all of them.")
    return files


def first_file(path: Path) -> Path:
    """A snapshot may be named by its folder, or without its files' numbers."""
    if path.is_dir():
        names = [name for name in path.iterdir() if re.fullmatch(r".*\.0(\.hdf5|\.h5)?", name.name)]
        if len(names) != 1:
            raise InputError(f"{path} is a folder, but not that of one snapshot. Name one of its files.")
        return names[0]
    for name in (path, *(Path(f"{path}{ending}") for ending in (".0", ".hdf5", ".0.hdf5"))):
        if name.is_file():
            return name
    raise InputError(f"{path} {'is not a regular file' if path.exists() else 'does not exist'}. Check the path.")
