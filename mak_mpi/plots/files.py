"""Pictures of stored results."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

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


def _draw_slice(axes: Any, file: Path, label: str, axis: str, at: float | None, boxsize: ArrayLike | None) -> None:
    across = axis_of(axis)
    with open_mesh(file, boxsize) as (values, box, _):
        sides = as_boxsize(box)
        layers = values.shape[across]
        layer = layers // 2 if at is None else round(at / sides[across] * layers) % layers
        index: list[slice | int] = [slice(None)] * 3
        index[across] = layer
        plane = np.array(values[tuple(index)])  # only this plane is read
    position = layer * sides[across] / layers
    show_plane(axes, plane, np.delete(sides, across), f"{label}, {axis} = {position:.4g}")


def _plot_slices(files: dict[str, Path], path: Path, axis: str, at: float | None, boxsize: ArrayLike | None) -> None:
    with panels(path, 1, len(files), (4.6 * len(files), 4)) as all_axes:
        for axes, (label, file) in zip(all_axes, files.items(), strict=True):
            _draw_slice(axes, file, label, axis, at, boxsize)


def _by_label(files: list[Path]) -> dict[str, Path]:
    """A file's label is its bare name, unless two files share theirs."""
    by_stem = {file.stem: file for file in files}
    if len(by_stem) == len(files):
        return by_stem
    return {str(file): file for file in files}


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
    """Draw stored results in a picture file. Call it on one rank only. It needs no display.

    Parameters
    ----------
    kind : {"cells", "slice", "spectra"}
        "cells" draws the points of one reconstruction near a plane of constant z, with the cells that their mass came
        from. "slice" draws one plane of each file's mesh. "spectra" draws power spectra.
    files : sequence of str or path
        For "cells", exactly one result of `reconstruct`. For "slice", results that have a mesh, or NumPy files of 3-D
        arrays. For "spectra", tables from `write_power_spectrum` or from the command ``power``.
    output : str or path
        The picture to write. Its name must end in .png, .pdf, .svg or .jpg, which sets the format.
    axis : {"x", "y", "z"}, default "z"
        The axis that the plane of a slice is perpendicular to. For "cells" it must be "z".
    at : float, optional
        The plane's position along that axis, in Mpc/h. By default it is the middle of the box. If the file has a mesh,
        its nearest plane is drawn.
    width : float, optional
        For "cells", the side of the square that is shown, in Mpc/h. By default it is 20 times the points' mean spacing.
        It is never more than the box.
    boxsize : float or array_like of shape (3,), optional
        For "slice", the box's sides in Mpc/h. NumPy files need it, and by default it is read from each file.
    overwrite : bool, default False
        Whether to replace a picture that exists. One of the `files` is never replaced.
    """
    require_choice("the kind of plot", kind, KINDS)
    if at is not None:
        require_number("the plane's position", at)
    if width is not None:
        require_number("the width", width, above=0)
    paths = [Path(file) for file in files]
    picture = Path(output)
    require_picture(picture, overwrite, paths)
    suits_cells = len(paths) == 1 and axis == "z"
    if not paths or (kind == "cells" and not suits_cells):
        raise InputError("give at least one file; for cells, exactly one, and leave the axis at z.")
    for path in paths:
        require_intact(path, MPI.COMM_SELF)

    if kind == "cells":
        plot_cells(paths[0], picture, at, width)
    elif kind == "slice":
        _plot_slices(_by_label(paths), picture, axis, at, boxsize)
    else:
        spectra = {label: read_power_spectrum(path) for label, path in _by_label(paths).items()}
        plot_spectra(spectra, picture)
