"""Figures that need no display and leave pyplot's state alone."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mak_mpi.errors import InputError
from mak_mpi.io.outputs.atomic import replacing, require_writable
from mak_mpi.plots.labels import show_verbatim

FORMATS = ("png", "pdf", "svg", "jpg")
DOTS_PER_INCH = 110
COLOUR_RANGE = 3  # standard deviations, to each side of 0


def _format_of(path: Path) -> str:
    return path.suffix.removeprefix(".").lower()


def require_picture(path: Path, overwrite: bool, inputs: Iterable[Path | None] = (), table: Path | None = None) -> None:
    """For one rank. Refuse a file that cannot be written, or whose name gives no known format.

    It must be none of the job's `inputs`, nor the `table` that the job writes too.
    """
    if _format_of(path) not in FORMATS:
        raise InputError(
            f"cannot tell what kind of picture {path} should be. End its name in one of {', '.join(FORMATS)}."
        )
    require_writable(path, overwrite, inputs)
    if table is not None and table.parent.resolve() / table.name == path.parent.resolve() / path.name:
        raise InputError(f"{path} is to hold both the table and the picture. Give each its own file.")


@contextmanager
def panels(path: Path, rows: int, columns: int, size: tuple[float, float], **options: Any) -> Iterator[np.ndarray]:
    """A flat array of axes, on a figure whose `size` is in inches. It is saved when the block ends."""
    require_picture(path, overwrite=True)
    figure = Figure(figsize=size, constrained_layout=True)
    yield np.ravel(figure.subplots(rows, columns, squeeze=False, **options))
    with replacing(path) as partial:
        figure.savefig(partial, format=_format_of(path), dpi=DOTS_PER_INCH)


def show_plane(axes: Any, plane: np.ndarray, sides: np.ndarray, title: str, limit: float | None = None) -> None:
    """A plane of a mesh, whose element [0, 0] is centred on the origin. The colours reach from -limit to limit."""
    if limit is None:
        limit = COLOUR_RANGE * float(plane.std())
    if limit == 0:  # a uniform plane
        limit = 1.0
    half_cell = sides / plane.shape / 2
    left, bottom = -half_cell
    right, top = sides - half_cell
    extent = (left, right, bottom, top)
    image = axes.imshow(plane.T, origin="lower", extent=extent, cmap="RdBu_r", vmin=-limit, vmax=limit)
    axes.set(xlabel="Mpc/h")
    show_verbatim(axes.set_title(""), title)
    axes.figure.colorbar(image, ax=axes, shrink=0.7)
