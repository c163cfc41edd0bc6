"""A first look at an input, from which the formats tell whether it is theirs."""

from functools import cached_property
from pathlib import Path

import h5py

from mak_mpi.io.hdf5 import open_hdf5
from mak_mpi.io.text.file import TextFile

HEAD_BYTES = 4096


class Probe:
    """`path` is a file or a folder. What does not apply to it is empty."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.is_folder = path.is_dir()
        self.head = b""
        if not self.is_folder:
            with open(path, "rb") as file:
                self.head = file.read(HEAD_BYTES)

    @cached_property
    def is_hdf5(self) -> bool:
        return not self.is_folder and h5py.is_hdf5(self.path)

    @cached_property
    def hdf5_names(self) -> set[str]:
        """The top level's members, and the attributes of the top level and of /Header."""
        if not self.is_hdf5:
            return set()
        with open_hdf5(self.path) as file:
            names = set(file) | set(file.attrs)
            if "Header" in file:
                names |= set(file["Header"].attrs)
            return names

    @cached_property
    def is_text(self) -> bool:
        return bool(self.head) and not self.is_hdf5 and not TextFile(self.path).is_binary

    @cached_property
    def opening(self) -> str:
        """The first lines of a text file."""
        return TextFile(self.path).opening() if self.is_text else ""
