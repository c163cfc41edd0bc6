"""What a reader says when it cannot make sense of a file."""

import importlib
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
from mak_mpi.io.faults import system_fault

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


@contextmanager
def parsing(path: Path) -> Iterator[None]:
    """Turn what a parser or a library raises on a malformed file into one message."""
    try:
        yield
    except MakError:
        raise
    except (PermissionError, FileNotFoundError) as error:
        raise InputError(f"cannot read {error.filename or path}: {error.strerror}. Check the path.") from error
    except _PARSING_ERRORS as error:
        words = f"{type(error).__name__}: {error}".split()
        detail = " ".join(words)[:LONGEST_DETAIL]
        if _suggests_other_layout(error):
            raise InputError(
                f"{path} is not laid out as mak_mpi expects of its format ({detail}). "
                "Give the file as its code wrote it, or convert it."
            ) from error
        fault = system_fault("read", path, error)
        if fault is not None:
            raise fault from error
        raise truncated(path, detail) from error
