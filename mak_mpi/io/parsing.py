"""What a reader says when it cannot make sense of a file."""

import importlib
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
    except ImportError:
        package = name.partition(".")[0]
        raise InputError(f"reading {path} needs {package}. Run pip install 'mak_mpi[{extra}]'.") from None


def truncated(path: Path, detail: str) -> InputError:
    return InputError(f"{path} is truncated or damaged: {detail}. Copy or write it again.")


def require_bytes(path: Path, needed: int) -> None:
    if not 0 <= needed <= path.stat().st_size:
        raise truncated(path, f"its header calls for {needed} bytes, but it has {path.stat().st_size}")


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
        raise system_fault("read", path, error) or truncated(path, detail) from error
