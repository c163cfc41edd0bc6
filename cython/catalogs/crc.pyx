"""zlib's CRC-32, several times faster on processors that multiply without carries."""

from libc.stdint cimport uint8_t, uint32_t

import zlib

cdef extern from "crc.h" nogil:
    enum: FOLDED_BYTES "MAK_FOLDED_BYTES"
    bint mak_can_fold()
    void mak_fold(const uint8_t *data, size_t pieces, uint32_t remainder, uint8_t *folded)

NO_REMAINDER = 0xFFFFFFFF  # zlib's checksums are the complements of remainders


def crc32(const uint8_t[::1] data, uint32_t checksum=0):
    """As zlib.crc32."""
    cdef uint8_t folded[FOLDED_BYTES]
    cdef Py_ssize_t pieces = data.shape[0] // FOLDED_BYTES
    if pieces == 0 or not mak_can_fold():
        return zlib.crc32(data, checksum)
    with nogil:
        mak_fold(&data[0], pieces, ~checksum, folded)
    checksum = zlib.crc32(folded[:FOLDED_BYTES], NO_REMAINDER)
    return zlib.crc32(data[pieces * FOLDED_BYTES:], checksum)
