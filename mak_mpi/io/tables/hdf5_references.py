"""HDF5's references, which are addresses within one file, and so must be made anew for a copy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import h5py
import numpy as np


class Identity(NamedTuple):
    """What tells an object from all others, whichever link leads to it, and on any rank."""

    file: str
    address: int


class PortableReference(NamedTuple):
    """A reference that can be pickled. `region` is its encoded selection, if it has one."""

    target: Identity | None
    region: bytes | None
    is_to_region: bool


def identity_of(node: Any) -> Identity:
    return Identity(node.file.filename, h5py.h5o.get_info(node.id).addr)


def holds_references(dtype: np.dtype) -> bool:
    dtype = dtype.base
    if dtype.names:
        return any(holds_references(dtype[name]) for name in dtype.names)
    element = h5py.check_vlen_dtype(dtype)
    if isinstance(element, np.dtype):
        return holds_references(element)
    return h5py.check_ref_dtype(dtype) is not None


def _converted(values: np.ndarray, convert: Callable[[Any], Any]) -> np.ndarray:
    """A copy, in which each reference has gone through `convert`, however deep it lies in records and lists."""
    values = values.copy()
    if values.dtype.names:
        for name in values.dtype.names:
            values[name] = _converted(values[name], convert)
    elif values.dtype.hasobject:
        for place, item in np.ndenumerate(values):
            if isinstance(item, np.ndarray):
                values[place] = _converted(item, convert)
            elif isinstance(item, h5py.Reference | PortableReference):
                values[place] = convert(item)
    return values


def portable(values: np.ndarray, file: h5py.File) -> np.ndarray:
    """The values, with portable references in place of those into this file."""
    file_name = file.filename

    def convert(reference: h5py.Reference) -> PortableReference:
        is_to_region = isinstance(reference, h5py.RegionReference)
        try:
            target = h5py.h5r.dereference(reference, file.id)
        except (KeyError, ValueError):  # its object was deleted
            target = None
        if target is None:
            return PortableReference(None, None, is_to_region)
        region = h5py.h5r.get_region(reference, file.id).encode() if is_to_region else None
        return PortableReference(Identity(file_name, h5py.h5o.get_info(target).addr), region, is_to_region)

    return _converted(values, convert)


def resolved(values: np.ndarray, copy_of: Callable[[PortableReference], Any]) -> np.ndarray:
    """The values, with references to the objects that `copy_of` gives, or null ones where it gives None."""

    def convert(reference: PortableReference) -> h5py.Reference:
        target = copy_of(reference)
        if target is None:
            return h5py.RegionReference() if reference.is_to_region else h5py.Reference()
        if reference.region is None:
            return target.ref
        return h5py.h5r.create(target.id, b".", h5py.h5r.DATASET_REGION, h5py.h5s.decode(reference.region))

    return _converted(values, convert)
