"""What the names of files tell: which of them make one set, and sometimes the redshift."""

import re
from collections.abc import Callable
from pathlib import Path

from mak_mpi.errors import InputError

_FIRST_PIECE = re.compile(r".*\.0(\.hdf5|\.h5)?")


def existing(path: Path) -> Path:
    """A set may be named without its files' numbers."""
    if path.is_dir():
        return path
    for name in (path, *(Path(f"{path}{ending}") for ending in (".0", ".hdf5", ".0.hdf5"))):
        if name.is_file():
            return name
    raise InputError(f"{path} {'is not a regular file' if path.exists() else 'does not exist'}. Check the path.")


def first_file(folder: Path) -> Path:
    """Of the one set in a folder. Gadget-4 and VELOCIraptor keep other tables beside their catalogues."""
    names = [name for name in folder.iterdir() if _FIRST_PIECE.fullmatch(name.name) and name.is_file()]
    if len(names) > 1:
        names = [name for name in names if not re.match(r"subhalo_[a-z]+_\d|.*\.(catalog_\w+|hierarchy)\.0", name.name)]
    if len(names) != 1:
        raise InputError(f"{folder} is a folder, but not that of one snapshot or catalogue. Name one of its files.")
    return names[0]


def _present(path: Path, count: int) -> Path:
    if not path.is_file():
        raise InputError(f"{path} is missing: the set has {count} files or more. Copy all of them.")
    return path


def counted_files(name_of: Callable[[int], Path], count: int) -> list[Path]:
    return [_present(name_of(number), count) for number in range(count)]


def numbered_files(path: Path, count: int) -> list[Path]:
    """All the files of a set whose header counts them: base.0, base.1, ... or base.0.hdf5, ..."""
    if count <= 1:
        return [path]
    found = re.fullmatch(r"(.*)\.\d+(\.hdf5|\.h5)?", path.name)
    if not found:
        raise InputError(f"{path} is one of {count} files, but is not named BASE.0, BASE.1, ... Restore the names.")
    return counted_files(lambda number: path.with_name(f"{found[1]}.{number}{found[2] or ''}"), count)


def sibling_files(path: Path, pattern: str, alone: bool) -> list[Path]:
    """The files of a set that nothing counts. The pattern's one group is the piece's number, from 0.

    A missing last piece cannot be seen here, but it leaves part of the box empty.
    """
    found = re.fullmatch(pattern, path.name)
    if alone or not found:
        return [path]
    before, after = path.name[: found.start(1)], path.name[found.end(1) :]
    family = re.compile(rf"{re.escape(before)}(\d+){re.escape(after)}")
    numbers = [each[1] for name in path.parent.iterdir() if (each := family.fullmatch(name.name))]
    if len(numbers) == 1:
        return [path]
    digits = min(map(len, numbers))
    return counted_files(
        lambda number: path.with_name(f"{before}{number:0{digits}}{after}"), max(map(int, numbers)) + 1
    )


def redshift_in_name(path: Path) -> float | None:
    """From z0.5, z0p5 or z1 between separators. Ranges, and z05 or z10, could mean other things."""
    found = list(re.finditer(r"(?<![^._-])z=?(\d+[.p]\d+|\d+)(.*?)(?=[._-]z\d|$)", path.name))
    if len(found) != 1:
        return None
    number, rest = found[0].groups()
    if re.fullmatch(r"\d\d+", number) or re.match(r"[^._-]|[_-]\d+[.p]\d", rest):
        return None
    return float(number.replace("p", "."))
