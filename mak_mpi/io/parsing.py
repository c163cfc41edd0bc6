"""What a reader says when it cannot make sense of a file.

A file is called damaged only on evidence: it ends too soon, or fails a check of its own format. Someone whose file is
whole would copy it again in vain.
"""

import errno
import gzip
import importlib
import json
import os
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError
from types import ModuleType

from mak_mpi.errors import InputError, MakError
from mak_mpi.io.faults import error_number, system_fault

LONGEST_DETAIL = 200  # characters of a library's own message

# What parsers and libraries raise on a malformed file.
_PARSING_ERRORS = (
    ValueError,
    LookupError,
    TypeError,
    ArithmeticError,
    AttributeError,
    OSError,
    EOFError,
    RuntimeError,
    SyntaxError,
    TokenError,
    struct.error,
    zlib.error,
    zipfile.BadZipFile,
)

# The evidence of damage: these errors, or these words from HDF5, Arrow, astropy and NumPy.
_DAMAGE_ERRORS = (EOFError, struct.error, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile)
_DAMAGE_WORDS = re.compile(
    r"truncated|corrupt|checksum|(bad|wrong) [\w -]*(signature|header|heap|address)|addr overflow|filter returned fail"
    r"|magic bytes not found|deserialize thrift|file size is \d+ bytes|end of stream|missing END card"
    r"|^EOF: reading|greater than file size|buffer is (smaller|too small)",
    re.IGNORECASE,
)

# What a library says of a whole file that it will not read, and then the cause and the remedy in our words.
_OTHER_CAUSES = {
    r"not seekable": "is a pipe, which can be read only once. Save its content in a file",
    r"codec can't decode": "has bytes that are no text in its encoding. Save it as UTF-8",
    r"is encrypted": "is encrypted. Save it without a password",
    r"compression method|support for codec": "is compressed in a way that cannot be read here. Save it uncompressed",
    r"Header info length": "has more fields than NumPy reads by default. Save only the columns that are needed",
    r"Python objects in dtype": "holds pickled Python objects. Save a plain array of numbers",
    r"name already used|exists \d+ times in schema|occurs more than once": (
        "has several columns of one name. Rename all but one"
    ),
    r"h5clear": "is marked as open for writing. Close it in its program or, if that has died, run h5clear -s on it",
    r"open external|\(can't open file\)": "keeps data in another file, which is missing. Copy that file too",
    r"filter.* not registered|can't (open directory|find plugin)": (
        "is compressed with a filter that HDF5 has not loaded. Set HDF5_PLUGIN_PATH, or repack the file with gzip"
    ),
}


def optional_module(name: str, extra: str, path: Path) -> ModuleType:
    """Import a module that reading `path` needs, or say that the package's `extra` installs it."""
    package = name.partition(".")[0]
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        raise InputError(f"reading {path} needs {package}. Run pip install 'mak_mpi[{extra}]'.") from None
    except ImportError as error:
        raise InputError(
            f"reading {path} needs {package}, which is installed but does not load ({error}). "
            "Install a version of it that suits this NumPy."
        ) from None


def truncated(path: Path, detail: str) -> InputError:
    return InputError(f"{path} is truncated or damaged: {detail}. Copy or write it again.")


def other_layout(path: Path, detail: str) -> InputError:
    """For a file that shows no sign of damage."""
    return InputError(
        f"{path} is not laid out as mak_mpi expects of its format ({detail}). "
        "Give the file as its code wrote it, or convert it."
    )


def cut_or_other_layout(path: Path, detail: str) -> InputError:
    """For a file whose size could be explained either way."""
    return InputError(
        f"{path} does not hold what its header leads mak_mpi to expect: {detail}. If it is shorter than its original, "
        "copy it again. Otherwise its layout is not one that mak_mpi knows, so convert it."
    )


def require_bytes(path: Path, needed: int) -> None:
    size = path.stat().st_size
    if not 0 <= needed <= size:
        raise truncated(path, f"its header calls for {needed} bytes, but it has {size}")


def _suggests_other_layout(error: Exception) -> bool:
    """A name that is not there, or a value of another type, is a sign of another layout rather than of damage."""
    if not isinstance(error, KeyError):
        return isinstance(error, TypeError | AttributeError)
    # HDF5 raises a KeyError both for an object that is not there and for one that it cannot decode.
    is_from_hdf5 = "unable to" in str(error).lower()
    names_missing_object = re.search("doesn't exist|can't locate|not found", str(error)) is not None
    return names_missing_object or not is_from_hdf5


def _json_error(path: Path, error: json.JSONDecodeError) -> InputError:
    text = error.doc.rstrip()
    ends_early = error.pos >= len(text) or (not text.endswith("}") and error.msg != "Extra data")
    if ends_early:
        return truncated(path, "its JSON ends too soon")
    return InputError(f"{path} has JSON that is not valid ({error}). Correct it there, or write the file again.")


def _access_error(path: Path, error: Exception) -> MakError | None:
    """If the system, and not the file's content, is the cause."""
    number = error_number(error)
    if isinstance(error, FileNotFoundError):  # some libraries give it no number
        number = errno.ENOENT
    if not number or number == errno.EINVAL:  # which a wrong offset in the file causes
        return None
    if number in (errno.EACCES, errno.EPERM, errno.ENOENT, errno.EISDIR, errno.ENOTDIR, errno.ELOOP):
        name = getattr(error, "filename", None) or path
        return InputError(f"cannot read {name}: {os.strerror(number)}. Check the path.")
    unusual = MakError(f"cannot read {path}: {os.strerror(number)}. Try a copy of it on another file system.")
    return system_fault("read", path, error) or unusual


def _explained(path: Path, error: Exception) -> MakError:
    if isinstance(error, json.JSONDecodeError):
        return _json_error(path, error)
    access_error = _access_error(path, error)
    if access_error is not None:
        return access_error
    message = str(error).replace(f"'{path}'", "")  # a file's name is no evidence
    for pattern, cause in _OTHER_CAUSES.items():
        if re.search(pattern, message, re.IGNORECASE):
            return InputError(f"{path} {cause}.")
    words = f"{type(error).__name__}: {error}".split()
    detail = " ".join(words)[:LONGEST_DETAIL].rstrip(".")
    if _suggests_other_layout(error):
        return other_layout(path, detail)
    if isinstance(error, _DAMAGE_ERRORS) or _DAMAGE_WORDS.search(message):
        return truncated(path, detail)
    return InputError(
        f"cannot make sense of {path} ({detail}). Check that it is complete and as its code wrote it, or convert it."
    )


@contextmanager
def parsing(path: Path) -> Iterator[None]:
    """Turn what a parser or a library raises on a file that it cannot read into one message."""
    try:
        yield
    except MakError:
        raise
    except _PARSING_ERRORS as error:
        raise _explained(path, error) from error
