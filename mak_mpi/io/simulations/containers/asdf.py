"""Just enough of ASDF for Abacus: the YAML tree, and arrays in plain or blosc blocks, read a frame at a time."""

import math
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.parsing import optional_module, parsing, require_bytes, truncated

LONGEST_TREE = 1 << 22
PLAIN_FRAME = 1 << 24
_BLOCK_MAGIC = b"\xd3BLK"


class Frame(NamedTuple):
    offset: int
    stored: int
    size: int
    compressed: bool


class BlockArray(NamedTuple):
    path: Path
    frames: list[Frame]
    rows: int
    row: np.dtype

    def _content(self, frame: Frame) -> bytes:
        data = np.fromfile(self.path, np.uint8, frame.stored, offset=frame.offset).tobytes()
        if not frame.compressed:
            return data
        blosc = optional_module("blosc", "abacus", self.path)
        try:
            return blosc.decompress(data)
        except blosc.blosc_extension.error as error:
            raise truncated(self.path, str(error)) from error

    def stream(self, start: int, stop: int) -> Iterator[np.ndarray]:
        """Runs of rows. Frames outside the range are not read."""
        low, high, position, pending = start * self.row.itemsize, stop * self.row.itemsize, 0, b""
        for frame in self.frames:
            if position < high and position + frame.size > low:
                pending += self._content(frame)[max(low - position, 0) : high - position]
                whole = len(pending) // self.row.itemsize
                yield np.frombuffer(pending, self.row, whole)
                pending = pending[whole * self.row.itemsize :]
            position += frame.size

    def read(self, start: int, stop: int) -> np.ndarray:
        return np.concatenate([np.empty(0, self.row), *self.stream(start, stop)])


class AsdfFile:
    def __init__(self, path: Path) -> None:
        yaml = optional_module("yaml", "abacus", path)
        optional_module("blosc", "abacus", path)

        class Untagged(yaml.SafeLoader):  # type: ignore[name-defined]
            def untagged(self, _tag: str, node: Any) -> Any:
                return self.construct_mapping(node, deep=True) if node.id == "mapping" else None

        Untagged.add_multi_constructor("", Untagged.untagged)
        with parsing(path), open(path, "rb") as file:
            head = file.read(LONGEST_TREE)
            end = head.index(b"\n...\n") + 5
            try:
                self.tree = yaml.load(head[:end], Untagged)
            except yaml.YAMLError as error:
                raise ValueError(str(error)) from error
        self.path, self._first_block = path, head.find(_BLOCK_MAGIC, end)

    def _frames(self, wanted: int) -> list[Frame]:
        with open(self.path, "rb") as file:
            following = max(self._first_block, 0)
            for number in range(wanted + 1):
                file.seek(following)
                magic, length, _, codec, allocated, used = struct.unpack(">4sHI4sQQ", file.read(30))
                if magic != _BLOCK_MAGIC or used > allocated:
                    raise truncated(self.path, f"block {number} is not where it should be")
                offset = following + 6 + length
                following = offset + allocated
                require_bytes(self.path, following)
            end, frames = offset + used, []
            if codec == bytes(4):
                sizes = [(first, min(PLAIN_FRAME, end - first)) for first in range(offset, end, PLAIN_FRAME)]
                return [Frame(first, size, size, False) for first, size in sizes]
            if codec != b"blsc":
                raise InputError(f"{self.path} is compressed with {codec!r}. Save it with blsc, or uncompressed.")
            (total,) = struct.unpack(">Q", file.read(8))
            while offset < end:
                file.seek(offset)
                (stored,), (size,) = struct.unpack(">I", file.read(4)), struct.unpack("<4xI", file.read(8))
                frames.append(Frame(offset + 4, stored, size, True))
                offset += 4 + stored
        if offset != end or sum(frame.size for frame in frames) > total:
            raise truncated(self.path, f"the frames of block {wanted} do not fit it")
        return frames

    def array(self, name: str) -> BlockArray:
        with parsing(self.path):
            node = self.tree["data"][name]
            if node.get("offset") or "strides" in node or min(node["shape"]) < 0 or node["source"] < 0:
                raise ValueError(f"{name} is not a plain array")
            dtype = np.dtype(node["datatype"]).newbyteorder("<" if node["byteorder"] == "little" else ">")
            frames = self._frames(node["source"])
            if math.prod(node["shape"]) * dtype.itemsize > sum(frame.size for frame in frames):
                raise truncated(self.path, f"{name} claims the shape {node['shape']}, which its block cannot hold")
            return BlockArray(self.path, frames, int(node["shape"][0]), np.dtype((dtype, tuple(node["shape"][1:]))))
