"""Figures that need no display and leave pyplot's state alone."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mak_mpi.errors import InputError
from mak_mpi.io.outputs.atomic import replacing, require_writable

FORMATS = ("png", "pdf", "svg", "jpg")


def require_picture(path: Path, overwrite: bool) -> None:
    if path.suffix[1:].lower() not in FORMATS:
        raise InputError(
            f"cannot tell what kind of picture {path} should be. End its name in one of {', '.join(FORMATS)}."
        )
    require_writable(path, overwrite)


@contextmanager
def panels(path: Path, rows: int, columns: int, size: tuple[float, float], **options: Any) -> Iterator[np.ndarray]:
    """A flat array of axes; the figure is saved when the block ends."""
    require_picture(path, overwrite=True)
    figure = Figure(figsize=size, constrained_layout=True)
    yield np.ravel(figure.subplots(rows, columns, squeeze=False, **options))
    with replacing(path) as partial:
        figure.savefig(partial, format=path.suffix[1:].lower(), dpi=110)


def show_plane(axes: Any, plane: np.ndarray, sides: np.ndarray, title: str, limit: float | None = None) -> None:
    """A plane of a mesh, whose element [0, 0] is centred on the origin."""
    half, limit = sides / plane.shape / 2, limit or 3 * float(plane.std()) or 1.0
    extent = (-half[0], sides[0] - half[0], -half[1], sides[1] - half[1])
    image = axes.imshow(plane.T, origin="lower", extent=extent, cmap="RdBu_r", vmin=-limit, vmax=limit)
    axes.set(title=title, xlabel="Mpc/h")
    axes.figure.colorbar(image, ax=axes, shrink=0.7)
