"""Pictures of stored results."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from mak_mpi.checks import axis_of, require_choice, require_number
from mak_mpi.errors import InputError
from mak_mpi.io.outputs.checksums import require_intact
from mak_mpi.io.outputs.reading import open_mesh
from mak_mpi.io.outputs.spectra import read_power_spectrum
from mak_mpi.plots.canvas import panels, require_picture, show_plane
from mak_mpi.plots.cells import plot_cells
from mak_mpi.plots.curves import plot_spectra
from mak_mpi.points.periodic import as_boxsize

KINDS = ("cells", "slice", "spectra")


def _plot_slices(files: dict[str, Path], path: Path, axis: int, at: float | None, boxsize: ArrayLike | None) -> None:
    with panels(path, 1, len(files), (4.6 * len(files), 4)) as all_axes:
        for axes, (label, name) in zip(all_axes, files.items(), strict=True):
            with open_mesh(name, boxsize) as (values, box, _):
                sides, count = as_boxsize(box), values.shape[axis]
                layer = count // 2 if at is None else round(at / sides[axis] * count) % count
                plane = np.array(values[(slice(None),) * axis + (layer,)])
            show_plane(
                axes, plane, np.delete(sides, axis), f"{label}, {'xyz'[axis]} = {layer * sides[axis] / count:.4g}"
            )


def plot(
    kind: str,
    files: Sequence[str | PathLike[str]],
    output: str | PathLike[str],
    *,
    axis: str = "z",
    at: float | None = None,
    width: float | None = None,
    boxsize: ArrayLike | None = None,
    overwrite: bool = False,
) -> None:
    """Call it on one rank. `kind` is cells (of one result), slice (of meshes) or spectra (of `power`'s tables).

    The plane lies `at` this many Mpc/h along `axis`, mid-box by default; cells are shown over a `width` in Mpc/h.
    """
    require_choice("the kind of plot", kind, KINDS)
    require_number("the plane's position", at or 0)
    require_number("the width", 1 if width is None else width, above=0)
    paths, path = [Path(name) for name in files], Path(output)
    require_picture(path, overwrite)
    distinct = len({name.stem for name in paths}) == len(paths)
    labelled = {name.stem if distinct else str(name): name for name in paths}
    if not paths or (kind == "cells" and (len(paths) > 1 or axis != "z")):
        raise InputError("give at least one file; for cells, exactly one, and leave the axis at z.")
    for name in paths:
        require_intact(name, MPI.COMM_SELF)
    if kind == "cells":
        plot_cells(paths[0], path, at, width)
    elif kind == "slice":
        _plot_slices(labelled, path, axis_of(axis), at, boxsize)
    else:
        plot_spectra({label: read_power_spectrum(name) for label, name in labelled.items()}, path)
