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


def optional_module(name: str, extra: str, path: Path) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        package = name.partition(".")[0]
        if not isinstance(error, ModuleNotFoundError):
            cause = f"reading {path} needs {package}, which is installed but does not load ({error})"
            raise InputError(f"{cause}. Install a version of it that suits this NumPy.") from None
        raise InputError(f"reading {path} needs {package}. Run pip install 'mak_mpi[{extra}]'.") from None


def truncated(path: Path, detail: str) -> InputError:
    return InputError(f"{path} is truncated or damaged: {detail}. Copy or write it again.")


def require_bytes(path: Path, needed: int) -> None:
    if not 0 <= needed <= path.stat().st_size:
        raise truncated(path, f"its header calls for {needed} bytes, but it has {path.stat().st_size}")


def _is_surprise(error: Exception) -> bool:
    """A name that is not there, or a value of another type, is a sign of another layout rather than of damage."""
    if isinstance(error, KeyError):  # also HDF5's error for an object that it cannot decode
        return (
            "unable to" not in str(error).lower()
            or re.search("doesn't exist|can't locate|not found", str(error)) is not None
        )
    return isinstance(error, TypeError | AttributeError)


@contextmanager
def parsing(path: Path) -> Iterator[None]:
    """Turn what a parser or a library raises on a malformed file into one message."""
    try:
        yield
    except MakError:
        raise
    except (PermissionError, FileNotFoundError) as error:
        raise InputError(f"cannot read {error.filename or path}: {error.strerror}. Check the path.") from error
    except (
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
    ) as error:
        detail = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        if _is_surprise(error):
            raise InputError(
                f"{path} is not laid out as mak_mpi expects of its format ({detail}). "
                "Give the file as its code wrote it, or convert it."
            ) from error
        raise system_fault("read", path, error) or truncated(path, detail) from error
