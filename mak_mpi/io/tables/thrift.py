"""Apache Thrift's compact protocol, in which a Parquet file's footer is written.

A structure is decoded without its definition, as its fields by their numbers, so it is encoded again without loss.
"""

from io import BytesIO
from typing import Any, NamedTuple

STOP, TRUE, FALSE, BYTE, I16, I32, I64, DOUBLE, BINARY, LIST, SET, MAP, STRUCT, UUID = range(14)
INTEGERS = (I16, I32, I64)
FIXED_BYTES = {TRUE: 1, FALSE: 1, BYTE: 1, DOUBLE: 8, UUID: 16}  # a truth value takes a byte only in a list
LONGEST_STEP = 15  # between the numbers of two fields, that fits into the byte with the kind
LONG_LIST = 15  # from this length on, it follows the byte with the kind


class Typed(NamedTuple):
    """A value and its kind. The value of a list is itself a Typed: its elements' kind, and their values."""

    kind: int
    value: Any


Struct = dict[int, Typed]


def _read_unsigned(stream: BytesIO) -> int:
    """Seven bits a byte, the lowest first. The eighth says that more follow."""
    number = 0
    shift = 0
    while True:
        (byte,) = stream.read(1)
        number |= (byte & 0x7F) << shift
        if byte < 0x80:
            return number
        shift += 7


def _read_value(stream: BytesIO, kind: int) -> Any:
    if kind in INTEGERS:
        zigzag = _read_unsigned(stream)
        return (zigzag >> 1) ^ -(zigzag & 1)
    if kind == BINARY:
        return stream.read(_read_unsigned(stream))
    if kind == STRUCT:
        return _read_struct(stream)
    if kind in (LIST, SET):
        length, element_kind = divmod(stream.read(1)[0], 16)
        if length == LONG_LIST:
            length = _read_unsigned(stream)
        return Typed(element_kind, [_read_value(stream, element_kind) for _ in range(length)])
    return stream.read(FIXED_BYTES[kind])  # Parquet has no maps


def _read_struct(stream: BytesIO) -> Struct:
    fields: Struct = {}
    number = 0
    while True:
        step, kind = divmod(stream.read(1)[0], 16)
        if kind == STOP:
            return fields
        number = number + step if step else _read_value(stream, I16)
        fields[number] = Typed(kind, None if kind in (TRUE, FALSE) else _read_value(stream, kind))


def decoded(data: bytes) -> Struct:
    return _read_struct(BytesIO(data))


def _unsigned_bytes(number: int) -> bytes:
    digits = bytearray()
    while number >= 0x80:
        digits.append(number & 0x7F | 0x80)
        number >>= 7
    digits.append(number)
    return bytes(digits)


def _value_bytes(kind: int, value: Any) -> bytes:
    if kind in INTEGERS:
        return _unsigned_bytes((value << 1) ^ (value >> 63))
    if kind == BINARY:
        return _unsigned_bytes(len(value)) + value
    if kind == STRUCT:
        return value if isinstance(value, bytes) else encoded(value)
    if kind in (LIST, SET):
        element_kind, elements = value
        header = bytes([16 * min(len(elements), LONG_LIST) + element_kind])
        if len(elements) >= LONG_LIST:
            header += _unsigned_bytes(len(elements))
        return header + b"".join(_value_bytes(element_kind, element) for element in elements)
    return value


def encoded(fields: Struct) -> bytes:
    """A structure within it may be given as bytes, if it has been encoded already."""
    parts = []
    previous = 0
    for number, (kind, value) in sorted(fields.items()):
        if 0 < number - previous <= LONGEST_STEP:
            parts.append(bytes([16 * (number - previous) + kind]))
        else:
            parts.append(bytes([kind]) + _value_bytes(I16, number))
        if kind not in (TRUE, FALSE):
            parts.append(_value_bytes(kind, value))
        previous = number
    return b"".join(parts) + bytes([STOP])
