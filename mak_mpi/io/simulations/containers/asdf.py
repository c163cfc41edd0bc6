"""Just enough of ASDF for Abacus: the YAML tree, and arrays in plain or blosc blocks, read a frame at a time.

A file is a YAML document, the *tree*, and then binary *blocks*. The tree gives each array's type, its shape and the
number of its block. A block is a big-endian header and its data. With Abacus's compression, "blsc", the data are a row
of *frames*, each of which is a length and then a buffer that blosc decompresses on its own.
"""

import math
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.parsing import cut_or_other_layout, optional_module, other_layout, parsing, require_bytes, truncated

MAGIC = b"#ASDF"
LONGEST_TREE = 1 << 22  # bytes
PLAIN_FRAME_BYTES = 1 << 24  # a block that is not compressed is read in frames too

_END_OF_TREE = b"\n...\n"
_BLOCK_MAGIC = b"\xd3BLK"
_UNCOMPRESSED = bytes(4)
_BLOSC = b"blsc"

# The magic, the length of the rest of the header, flags (skipped), the codec, and the bytes allocated and used.
_BLOCK_HEADER = struct.Struct(">4sH4x4sQQ")
_MAGIC_AND_LENGTH_BYTES = 6
_DECOMPRESSED_LENGTH = struct.Struct(">Q")  # the header's next field
_FRAME_LENGTH = struct.Struct(">I")
_BLOSC_HEADER = struct.Struct("<4xI")  # versions and flags (skipped), and the bytes once decompressed


class _AsdfBlock(NamedTuple):
    """`start` and `stop` enclose its data, in bytes of the file."""

    start: int
    stop: int
    codec: bytes


class _AsdfFrame(NamedTuple):
    offset: int
    stored_bytes: int
    content_bytes: int
    is_compressed: bool


class AsdfArray(NamedTuple):
    path: Path
    frames: list[_AsdfFrame]
    row_count: int
    row_dtype: np.dtype

    def _content(self, frame: _AsdfFrame) -> bytes:
        data = np.fromfile(self.path, np.uint8, frame.stored_bytes, offset=frame.offset).tobytes()
        if not frame.is_compressed:
            return data
        blosc = optional_module("blosc", "abacus", self.path)
        try:
            return blosc.decompress(data)
        except blosc.blosc_extension.error as error:
            raise truncated(self.path, str(error)) from error

    def stream(self, start: int, stop: int) -> Iterator[np.ndarray]:
        """The rows in [start, stop), a frame's worth at a time. Frames outside that range are not read."""
        row_bytes = self.row_dtype.itemsize
        first_byte = start * row_bytes
        last_byte = stop * row_bytes
        frame_start = 0
        pending = b""  # a row may straddle two frames
        for frame in self.frames:
            if frame_start < last_byte and frame_start + frame.content_bytes > first_byte:
                wanted = slice(max(first_byte - frame_start, 0), last_byte - frame_start)
                pending += self._content(frame)[wanted]
                whole_rows = len(pending) // row_bytes
                yield np.frombuffer(pending, self.row_dtype, whole_rows)
                pending = pending[whole_rows * row_bytes :]
            frame_start += frame.content_bytes

    def read(self, start: int, stop: int) -> np.ndarray:
        no_rows = np.empty(0, self.row_dtype)
        return np.concatenate([no_rows, *self.stream(start, stop)])


def _parsed_tree(text: bytes, yaml: Any) -> Any:
    """ASDF's tags are ignored: a tagged mapping becomes a dict, and anything else with a tag becomes None."""

    class UntaggedLoader(yaml.SafeLoader):
        def untagged(self, _tag: str, node: Any) -> Any:
            return self.construct_mapping(node, deep=True) if node.id == "mapping" else None

    UntaggedLoader.add_multi_constructor("", UntaggedLoader.untagged)
    try:
        return yaml.load(text, UntaggedLoader)
    except yaml.YAMLError as error:
        raise ValueError(str(error)) from error


def _unpack(layout: struct.Struct, file: BinaryIO) -> tuple[Any, ...]:
    return layout.unpack(file.read(layout.size))


def _plain_frames(block: _AsdfBlock) -> list[_AsdfFrame]:
    frames = []
    for offset in range(block.start, block.stop, PLAIN_FRAME_BYTES):
        length = min(PLAIN_FRAME_BYTES, block.stop - offset)
        frames.append(_AsdfFrame(offset, length, length, is_compressed=False))
    return frames


class AsdfFile:
    """`tree` is the YAML document. Arrays are looked for in its mapping `data`."""

    def __init__(self, path: Path) -> None:
        yaml = optional_module("yaml", "abacus", path)
        optional_module("blosc", "abacus", path)  # to say that it is missing before any rank reads
        self.path = path
        with parsing(path), open(path, "rb") as file:
            head = file.read(LONGEST_TREE)
            if _END_OF_TREE not in head:
                raise cut_or_other_layout(path, f"no line of three dots ends its YAML within {LONGEST_TREE} bytes")
            tree_bytes = head.index(_END_OF_TREE) + len(_END_OF_TREE)
            self.tree = _parsed_tree(head[:tree_bytes], yaml)
        self._first_block = max(head.find(_BLOCK_MAGIC, tree_bytes), 0)

    def _find_block(self, file: BinaryIO, wanted: int) -> _AsdfBlock:
        """Walk from block to block. The file is left at the decompressed length in the wanted one's header."""
        offset = self._first_block
        for number in range(wanted + 1):
            file.seek(offset)
            magic, header_bytes, codec, allocated, used = _unpack(_BLOCK_HEADER, file)
            if magic != _BLOCK_MAGIC or used > allocated:
                raise truncated(self.path, f"block {number} is not where it should be")
            start = offset + _MAGIC_AND_LENGTH_BYTES + header_bytes
            offset = start + allocated
            require_bytes(self.path, offset)
        return _AsdfBlock(start, start + used, codec)

    def _frames(self, block_number: int) -> list[_AsdfFrame]:
        with open(self.path, "rb") as file:
            block = self._find_block(file, block_number)
            if block.codec == _UNCOMPRESSED:
                return _plain_frames(block)
            if block.codec != _BLOSC:
                raise InputError(f"{self.path} is compressed with {block.codec!r}. Save it with blsc, or uncompressed.")
            (decompressed_bytes,) = _unpack(_DECOMPRESSED_LENGTH, file)
            frames = []
            offset = block.start
            while offset < block.stop:
                file.seek(offset)
                (stored_bytes,) = _unpack(_FRAME_LENGTH, file)
                (content_bytes,) = _unpack(_BLOSC_HEADER, file)
                offset += _FRAME_LENGTH.size
                frames.append(_AsdfFrame(offset, stored_bytes, content_bytes, is_compressed=True))
                offset += stored_bytes
        if offset != block.stop or sum(frame.content_bytes for frame in frames) > decompressed_bytes:
            raise truncated(self.path, f"the frames of block {block_number} do not fit it")
        return frames

    def array(self, name: str) -> AsdfArray:
        """The array `data/name`, unread. It may be shorter than its block."""
        with parsing(self.path):
            node = self.tree["data"][name]
            if node.get("offset") or "strides" in node or min(node["shape"]) < 0 or node["source"] < 0:
                raise other_layout(self.path, f"{name} is not a plain array")
            shape = node["shape"]
            dtype = np.dtype(node["datatype"]).newbyteorder("<" if node["byteorder"] == "little" else ">")
            frames = self._frames(node["source"])
            if math.prod(shape) * dtype.itemsize > sum(frame.content_bytes for frame in frames):
                raise truncated(self.path, f"{name} claims the shape {shape}, which its block cannot hold")
            return AsdfArray(self.path, frames, int(shape[0]), np.dtype((dtype, tuple(shape[1:]))))
