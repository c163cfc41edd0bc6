"""One job at a time for each output.

A job holds a lock on a hidden file beside its output, and signs that file. A second job finds the lock and stops.
Where the file system has no locks, a live job cannot be told from a killed one; so the newcomer signs over it, and
the first job stops when it next tries to write.
"""

import errno
import fcntl
import os
import secrets
import socket
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from mak_mpi.errors import InputError
from mak_mpi.io.faults import cannot_write

LONGEST_STEM = 200  # bytes, which leaves room for our endings within the usual 255


def hidden_beside(path: Path, ending: str) -> Path:
    stem = os.fsencode(path.name)
    if len(stem) > LONGEST_STEM:
        stem = f"{zlib.crc32(stem):08x}".encode()
    return path.with_name(f".{os.fsdecode(stem)}.{ending}")


@dataclass(frozen=True)
class Reservation:
    file: Path
    signature: str

    def withdraw(self) -> None:
        with suppress(OSError):
            if self.signature.startswith(_signature_in(self.file)):  # a full disk may have cut it short
                self.file.unlink()


_held: dict[Path, Reservation] = {}


def _signature_in(file: Path) -> str:
    with suppress(FileNotFoundError):
        return file.read_text(errors="replace")
    return ""


def _job_named(signature: str) -> str:
    return f"another job ({name})" if (name := signature.partition("\n")[0][:100]) else "another job"


def _locked(file: Path, output: Path) -> int:
    """A descriptor of the file that has this name now: its last holder removes it before letting go."""
    while True:
        descriptor = os.open(file, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno != errno.EWOULDBLOCK:
                return descriptor
            os.close(descriptor)
            job = _job_named(_signature_in(file))
            raise InputError(f"{job} is writing {output}. Wait for it, or choose another name.") from None
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), file.stat()):
                return descriptor
        os.close(descriptor)


@contextmanager
def reserved(output: Path, companions: Sequence[Path] = ()) -> Iterator[Reservation]:
    """For one rank. The claim covers the output's companions too, such as its checkpoint."""
    signature = f"process {os.getpid()} on {socket.gethostname()}\n{secrets.token_hex(8)}\n"
    claim = Reservation(hidden_beside(output, "claim"), signature)
    try:
        descriptor = _locked(claim.file, output)
    except OSError as error:
        raise cannot_write(output, error) from error
    try:
        try:
            os.ftruncate(descriptor, 0)
            os.write(descriptor, signature.encode())
            os.fsync(descriptor)
        except OSError as error:
            raise cannot_write(output, error) from error
        _held.update(dict.fromkeys([output, *companions], claim))
        yield claim
    finally:
        for path in (output, *companions):
            _held.pop(path, None)
        claim.withdraw()
        os.close(descriptor)


def require_claim(path: Path) -> None:
    """Before a file is replaced or removed. One that this process never claimed passes."""
    if (claim := _held.get(path)) and (found := _signature_in(claim.file)) != claim.signature:
        raise InputError(f"{_job_named(found)} has taken over {path}. Give each job its own output.")
