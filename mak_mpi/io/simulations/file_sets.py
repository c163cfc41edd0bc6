"""What the names of files tell: which of them make one set, and sometimes the redshift."""

import re
from collections.abc import Callable
from pathlib import Path

from mak_mpi.errors import InputError

_OMITTED_ENDINGS = ("", ".0", ".hdf5", ".0.hdf5")
_FIRST_OF_SET = re.compile(r".*\.0(\.hdf5|\.h5)?")
_MEMBER_OF_SET = re.compile(r"(?P<base>.*)\.\d+(?P<extension>\.hdf5|\.h5|)")
# The other tables that Gadget-4 and VELOCIraptor keep beside their catalogues.
_SIDE_TABLE = re.compile(r"subhalo_[a-z]+_\d|.*\.(catalog_\w+|hierarchy)\.0")

# A z that starts the name or follows a separator, its number, and the rest up to the next such z.
_REDSHIFT_IN_NAME = re.compile(r"(?<![^._-])z=?(\d+[.p]\d+|\d+)(.*?)(?=[._-]z\d|$)")
_DIGITS_WITHOUT_POINT = re.compile(r"\d\d+")
_MORE_LETTERS_OR_RANGE = re.compile(r"[^._-]|[_-]\d+[.p]\d")


def existing(path: Path) -> Path:
    """The folder or file that is meant. A set may be named without its files' numbers."""
    if path.is_dir():
        return path
    for ending in _OMITTED_ENDINGS:
        candidate = Path(f"{path}{ending}")
        if candidate.is_file():
            return candidate
    fault = "is not a regular file" if path.exists() else "does not exist"
    raise InputError(f"{path} {fault}. Check the path.")


def first_file(folder: Path) -> Path:
    """The first file of the one set in a folder."""
    firsts = [path for path in folder.iterdir() if _FIRST_OF_SET.fullmatch(path.name) and path.is_file()]
    if len(firsts) > 1:
        firsts = [path for path in firsts if not _SIDE_TABLE.match(path.name)]
    if len(firsts) != 1:
        raise InputError(f"{folder} is a folder, but not that of one snapshot or catalogue. Name one of its files.")
    return firsts[0]


def counted_files(file_of: Callable[[int], Path], count: int) -> list[Path]:
    """The files numbered from 0 to count - 1, all of which must be there."""
    files = []
    for number in range(count):  # one at a time, since a damaged header may count billions
        path = file_of(number)
        if not path.is_file():
            raise InputError(f"{path} is missing: the set has {count} files or more. Copy all of them.")
        files.append(path)
    return files


def numbered_files(path: Path, count: int) -> list[Path]:
    """All the files of a set whose header counts them: base.0, base.1, ... or base.0.hdf5, ..."""
    if count <= 1:
        return [path]
    member = _MEMBER_OF_SET.fullmatch(path.name)
    if not member:
        raise InputError(f"{path} is one of {count} files, but is not named BASE.0, BASE.1, ... Restore the names.")
    return counted_files(lambda number: path.with_name(f"{member['base']}.{number}{member['extension']}"), count)


def numbered_like(path: Path) -> list[Path]:
    """The files that are there and differ from this BASE.N or BASE.N.hdf5 only in their number."""
    member = _MEMBER_OF_SET.fullmatch(path.name)
    if not member:
        return []
    name = re.compile(rf"{re.escape(member['base'])}\.\d+{re.escape(member['extension'])}")
    return [other for other in path.parent.iterdir() if name.fullmatch(other.name)]


def sibling_files(path: Path, pattern: str, alone: bool) -> list[Path]:
    """The files of a set that nothing counts, or `path` alone. The pattern's one group is a file's number, from 0.

    A missing last file cannot be seen here, but it leaves part of the box empty.
    """
    member = re.fullmatch(pattern, path.name)
    if alone or not member:
        return [path]
    prefix = path.name[: member.start(1)]
    suffix = path.name[member.end(1) :]
    sibling_name = re.compile(rf"{re.escape(prefix)}(\d+){re.escape(suffix)}")
    matches = (sibling_name.fullmatch(other.name) for other in path.parent.iterdir())
    numbers = [match[1] for match in matches if match]
    if len(numbers) == 1:
        return [path]
    digits = min(len(number) for number in numbers)
    count = max(int(number) for number in numbers) + 1
    return counted_files(lambda number: path.with_name(f"{prefix}{number:0{digits}}{suffix}"), count)


def require_same_epoch(member: Path, member_epoch: float, named: Path, named_epoch: float) -> None:
    """A file of a set must have the redshift, or the scale factor, of the one that the user named."""
    if member_epoch != named_epoch:
        raise InputError(f"{member} is not of the same redshift as {named}. Keep each output's files apart.")


def redshift_in_name(path: Path) -> float | None:
    """From z0.5, z0p5 or z1 between separators. Ranges, and z05 or z10, could mean other things."""
    found = _REDSHIFT_IN_NAME.findall(path.name)
    if len(found) != 1:
        return None
    number, rest = found[0]
    if _DIGITS_WITHOUT_POINT.fullmatch(number) or _MORE_LETTERS_OR_RANGE.match(rest):
        return None
    return float(number.replace("p", "."))
