"""Standard reconstruction of a survey, behind pyrecon's interface. Transport builds on the same stages."""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mak_mpi.checks import require_choice, require_count, require_number
from mak_mpi.errors import InputError
from mak_mpi.mesh.fft import DEFAULT_BACKEND
from mak_mpi.mesh.flow import Flow, linear_flow
from mak_mpi.mesh.grid import Grid
from mak_mpi.mesh.mesh import Mesh, local_voxels
from mak_mpi.mesh.painting import RESAMPLERS
from mak_mpi.parallel.collective import Comm, comm_or_world, fail_together, reduce_number, require_root
from mak_mpi.parallel.memory import require_memory
from mak_mpi.parallel.report import Timings, log, warn_caller
from mak_mpi.points import layouts as arguments
from mak_mpi.survey.geometry import Bounds, bounds_of, choose_box
from mak_mpi.survey.recon.contrast import expected_weight, volume_per_weight
from mak_mpi.survey.recon.linear_flow import real_space_contrast
from mak_mpi.survey.recon.painting import Painted
from mak_mpi.survey.recon.tracers import OfDistance, Tracers, line_of_sight, require_tracer_model
from mak_mpi.survey.selection.census import Census
from mak_mpi.survey.selection.mismatch import findings

FIELDS = ("disp", "rsd", "disp+rsd")
MESHES_AT_PEAK = 9  # roughly, with the transform's buffers
# pyrecon's choices of threads, FFT plans and layouts, which change no result.
_IGNORED_OPTIONS = ("nthreads", "fft_engine", "fft_plan", "fft_wisdom", "save_fft_wisdom", "decomposition")
_CONTRAST_OPTIONS = ("ran_min", "smoothing_radius", "check")
_AS_CONSTRUCTED: Any = object()
T = TypeVar("T")


@dataclass
class Contrast:
    """The galaxies' smoothed contrast over their bias, and the tracers that it was made for."""

    values: np.ndarray
    tracers: Tracers


def mesh_bytes(nmesh: ArrayLike, dtype: DTypeLike, comm: Comm, fft: str) -> float:
    return MESHES_AT_PEAK * np.dtype(dtype).itemsize * local_voxels(nmesh, comm, fft)


def _real_dtype(dtype: DTypeLike) -> np.dtype:
    real = np.empty(0, dtype).real.dtype
    if real not in (np.float32, np.float64):
        raise InputError(f"dtype is {real}. Choose f4 or f8.")
    return real


class IterativeFFTReconstruction:
    """Standard reconstruction (Burden et al. 2015) of a survey or, without randoms, of a periodic box.

    Call `assign_data` and `assign_randoms` as often as needed, then `set_density_contrast`, `run`, and
    `read_shifts` or `read_shifted_positions`. All calls are collective. Lengths are Mpc/h, about the observer.

    f, bias: numbers, or functions of an array of distances.
    los: None or "local" for a radial line of sight; x, y or z; or a vector.
    nmesh, cellsize: the mesh. One of them is needed.
    boxsize, boxcenter: the box. By default it is `boxpad` times the extent of the positions that are given here.
    wrap: whether points outside the box are brought into it, or refused.
    data_positions, randoms_positions, data_weights, randoms_weights: given these, every step runs at once, and
        further keywords go to `set_density_contrast` and `run`.
    position_type: pos for (N, 3), xyz for (3, N), or rdd for RA, Dec in degrees and distance.
    check_catalogs: whether galaxies that do not match their randoms, or their box, give an InputWarning.
    mpiroot: the rank that passes and gets all rows. By default each passes its own.
    """

    def __init__(
        self,
        f: OfDistance | None = None,
        bias: OfDistance | None = None,
        los: str | ArrayLike | None = None,
        nmesh: ArrayLike | None = None,
        boxsize: ArrayLike | None = None,
        boxcenter: ArrayLike | None = None,
        cellsize: ArrayLike | None = None,
        boxpad: float = 2.0,
        wrap: bool = False,
        data_positions: ArrayLike | None = None,
        randoms_positions: ArrayLike | None = None,
        data_weights: ArrayLike | None = None,
        randoms_weights: ArrayLike | None = None,
        positions: ArrayLike | None = None,
        position_type: str = "pos",
        resampler: str = "cic",
        *,
        dtype: DTypeLike = "f8",
        fft: str = DEFAULT_BACKEND,
        check_catalogs: bool = True,
        mpiroot: int | None = None,
        mpicomm: Comm | None = None,
        **options: Any,
    ) -> None:
        self.mpicomm, self.mpiroot = comm_or_world(mpicomm), mpiroot
        self.position_type, self.wrap, self.dtype = position_type, bool(wrap), _real_dtype(dtype)
        require_root(mpiroot, self.mpicomm)
        require_choice("position_type", position_type, arguments.POSITION_TYPES)
        require_choice("the resampler", resampler, RESAMPLERS)
        require_tracer_model(f, bias)
        self.f, self.bias, self.los = f, bias, line_of_sight(los)
        self.smoothing_radius: float | None = None
        self._smoothing: list[float] = []
        self._check_catalogs, self._clock = check_catalogs, Timings()
        self._data: Painted | None = None
        self._randoms: Painted | None = None
        self._censuses = {"data": Census(), "randoms": Census()}
        self._contrast: Contrast | None = None
        self._linear: tuple[Flow, Tracers] | None = None
        self._start()

        extent, data, randoms = (self._given_rows(each) for each in (positions, data_positions, randoms_positions))
        options = {name: value for name, value in options.items() if name not in _IGNORED_OPTIONS}
        if data is None and (options or randoms is not None):
            raise InputError(f"{next(iter(options), 'randoms_positions')} is unknown, or needs data_positions.")
        bounds = bounds_of([rows for rows in (extent, data, randoms) if rows is not None], self.mpicomm)
        self._box = choose_box(bounds, nmesh, boxsize, boxcenter, cellsize, boxpad)
        self._require_inside(bounds)
        needed = mesh_bytes(self._box.nmesh, self.dtype, self.mpicomm, fft)
        require_memory(needed, self.mpicomm, "larger cells or a smaller box")
        self._grid = Grid(Mesh(self._box.nmesh, self._box.size, self.mpicomm, fft, self.dtype), self.offset, resampler)
        if data is not None:
            self._add_data(self._inside(data), arguments.weight_rows(data_weights, len(data), self.mpicomm, mpiroot))
            if randoms is not None:
                weights = arguments.weight_rows(randoms_weights, len(randoms), self.mpicomm, mpiroot)
                self._add_randoms(self._inside(randoms), weights)
            self.set_density_contrast(**{name: options.pop(name) for name in _CONTRAST_OPTIONS if name in options})
            self.run(**options)

    def _start(self) -> None:
        """For a subclass's own state, which the all-at-once form needs before the constructor returns."""

    # The geometry and the tracers

    @property
    def nmesh(self) -> np.ndarray:
        return np.array(self._box.nmesh)

    @property
    def boxsize(self) -> np.ndarray:
        return self._box.size

    @property
    def boxcenter(self) -> np.ndarray:
        return self._box.centre

    @property
    def cellsize(self) -> np.ndarray:
        return self._box.cell

    @property
    def offset(self) -> np.ndarray:
        """The box's lowest corner."""
        return self._box.offset

    @property
    def has_randoms(self) -> bool:
        return self._randoms is not None

    @property
    def beta(self) -> OfDistance:
        f, bias = self._tracer_model()
        if not callable(f) and not callable(bias):
            return f / bias
        return lambda r: np.divide(f(r) if callable(f) else f, bias(r) if callable(bias) else bias)

    def set_cosmo(self, f: OfDistance | None = None, bias: OfDistance | None = None, beta: float | None = None) -> None:
        """What is not given stays. `beta` sets f to beta times the bias."""
        self._require_unsmoothed("set_cosmo")
        bias = self.bias if bias is None else bias
        if beta is not None:
            if bias is None or callable(bias):
                raise InputError("beta needs a bias that is a number. Give one, or give f.")
            f = beta * bias
        require_tracer_model(f, bias)
        self.f, self.bias = self.f if f is None else f, bias

    def set_los(self, los: str | ArrayLike | None = None) -> None:
        """Change the line of sight, before `set_density_contrast`."""
        self._require_unsmoothed("set_los")
        self.los = line_of_sight(los)

    def _tracer_model(self) -> tuple[OfDistance, OfDistance]:
        if self.f is None or self.bias is None:
            raise InputError("f and bias are not both set. Give them to the constructor: f=0 is real space.")
        require_tracer_model(self.f, self.bias)
        return self.f, self.bias

    # Callers' positions

    def _given_rows(self, positions: Any) -> np.ndarray | None:
        if not arguments.is_given(positions, self.mpicomm, self.mpiroot):
            return None
        return arguments.cartesian_rows(positions, self.position_type, self.mpicomm, self.mpiroot)

    def _require_inside(self, bounds: Bounds | None) -> None:
        if bounds is not None and not self.wrap and not self._box.holds(bounds):
            raise self._box.too_small(bounds, "Check boxsize and boxcenter, or pass wrap=True if it is periodic")

    def _inside(self, rows: np.ndarray) -> np.ndarray:
        if self.wrap:
            return self._box.wrapped(rows)
        self._require_inside(bounds_of([rows], self.mpicomm))
        return rows

    def _layout(self, position_type: str | None, mpiroot: int | None) -> tuple[str, int | None]:
        return position_type or self.position_type, self.mpiroot if mpiroot is _AS_CONSTRUCTED else mpiroot

    def _weighted_rows(
        self, positions: Any, weights: Any, position_type: str | None, mpiroot: int | None
    ) -> tuple[np.ndarray, np.ndarray]:
        layout, root = self._layout(position_type, mpiroot)
        rows = self._inside(arguments.cartesian_rows(positions, layout, self.mpicomm, root))
        return rows, arguments.weight_rows(weights, len(rows), self.mpicomm, root)

    # The stages, in their order

    def _require_unsmoothed(self, call: str) -> None:
        if self.smoothing_radius is not None:
            raise InputError(f"{call} came after set_density_contrast. Call it before, or make a new object.")

    def _added(self, painted: Painted | None, kind: str, rows: np.ndarray, weights: np.ndarray) -> Painted:
        self._require_unsmoothed(f"assign_{kind}")
        painted = painted or Painted(self._grid)
        with self._clock.phase("painting"):
            painted.add(rows, weights)
            if self._check_catalogs:
                self._censuses[kind].add(rows, weights)
        return painted

    def _add_data(self, rows: np.ndarray, weights: np.ndarray) -> None:
        self._data = self._added(self._data, "data", rows, weights)

    def _add_randoms(self, rows: np.ndarray, weights: np.ndarray) -> None:
        self._randoms = self._added(self._randoms, "randoms", rows, weights)

    def assign_data(
        self,
        positions: ArrayLike | None,
        weights: ArrayLike | None = None,
        *,
        position_type: str | None = None,
        mpiroot: int | None = _AS_CONSTRUCTED,
    ) -> None:
        """Add galaxies to those of earlier calls. A weight corrects for the selection: it is not a mass."""
        self._add_data(*self._weighted_rows(positions, weights, position_type, mpiroot))

    def assign_randoms(
        self,
        positions: ArrayLike | None,
        weights: ArrayLike | None = None,
        *,
        position_type: str | None = None,
        mpiroot: int | None = _AS_CONSTRUCTED,
    ) -> None:
        """Add randoms to those of earlier calls. They are painted and not kept."""
        self._add_randoms(*self._weighted_rows(positions, weights, position_type, mpiroot))

    def _doubts(self, data: Painted) -> list[str]:
        if self._randoms is not None:
            totals = [census.total(self.mpicomm) for census in self._censuses.values()]
            return [finding.message for finding in findings(*totals)]
        return data.gaps()

    def set_density_contrast(self, ran_min: float = 0.01, smoothing_radius: float = 15.0, check: bool = False) -> None:
        """Smooth data and randoms with a Gaussian, and form (D - aR) / (b a R).

        That is 0 where R is below `ran_min` times one random's weight. `check` changes nothing: see `check_catalogs`.
        """
        self._require_unsmoothed("a second call")
        require_number("ran_min", ran_min, least=0)
        require_number("the smoothing radius", smoothing_radius, above=0)
        data, randoms = self._data, self._randoms
        if data is None:
            raise InputError("there are no galaxies yet. Call assign_data before set_density_contrast.")
        assigned = {"galaxies": data} | ({} if randoms is None else {"randoms": randoms})
        for name, painted in assigned.items():
            if not painted.count:
                raise InputError(f"none of the {name} has a weight above 0. Check the selection and the weights.")
        reach = min(each.nearest for each in assigned.values()), max(each.farthest for each in assigned.values())
        with fail_together(self.mpicomm):
            tracers = Tracers.of(*self._tracer_model(), self.los, reach)
        for doubt in self._doubts(data) if self._check_catalogs else []:
            warn_caller(self.mpicomm, f"{doubt} check_catalogs=False hides this.", depth=1)
        with self._clock.phase("contrast"):
            volumes = volume_per_weight(data, randoms, tracers.bias, smoothing_radius, ran_min)
            if not reduce_number(self.mpicomm, np.vdot(volumes, data.values)):
                raise InputError(
                    "no galaxy lies where the smoothed randoms exceed ran_min. Give more randoms, over the same "
                    "volume, or use larger cells."
                )
            self._keep_selection(data, tracers, ran_min, smoothing_radius)
            data.values -= expected_weight(data, randoms)
            contrast = self._grid.smoothed(data.values, smoothing_radius)
            contrast *= volumes
            for painted in assigned.values():
                painted.values = np.empty(0)
        self._contrast, self.smoothing_radius = Contrast(contrast, tracers), float(smoothing_radius)
        self._smoothing = [float(ran_min), self.smoothing_radius]

    def _keep_selection(self, data: Painted, tracers: Tracers, ran_min: float, smoothing: float) -> None:
        """For a subclass that needs more of the painted meshes than their contrast."""

    def _linear_flow(self, niterations: int) -> tuple[Flow, Tracers]:
        require_count("niterations", niterations, least=0)
        if self._linear is not None:
            return self._linear
        if self._contrast is None:
            raise InputError("there is no density contrast yet. Call set_density_contrast before run.")
        log(self.mpicomm, f"taking the distortion out, on a mesh of {self._box.nmesh}")
        with self._clock.phase("iterative FFT"):
            tracers = self._contrast.tracers
            contrast = real_space_contrast(self._grid, self._contrast.values, tracers, niterations)
            self._contrast = None
            self._linear = linear_flow(self._grid, contrast), tracers
        return self._linear

    def _require_not_run(self, has_run: bool) -> None:
        if has_run:
            raise InputError("run has been called already. Read the shifts, or make a new object.")

    def run(self, niterations: int = 3) -> None:
        """Take the redshift-space distortion out, and find the displacements."""
        self._require_not_run(self._linear is not None)
        self._linear_flow(niterations)

    def _finished(self, result: T | None) -> T:
        if result is None:
            raise InputError("there are no displacements yet. Call run before reading them.")
        return result

    def _shifts(self, rows: np.ndarray, field: str) -> np.ndarray:
        flow, tracers = self._finished(self._linear)
        displacement = flow.at(rows)
        if field == "disp":
            return displacement
        distortion = tracers.distortion(rows, displacement)
        return distortion if field == "rsd" else displacement + distortion

    def _smooth_displacement(self, rows: np.ndarray) -> np.ndarray:
        """The one that velocities follow."""
        return self._finished(self._linear)[0].at(rows)

    def _read(self, positions: Any, field: str, layout: str, root: int | None) -> tuple[np.ndarray, np.ndarray]:
        field = field.lower() if isinstance(field, str) else field
        require_choice("the field", field, FIELDS)
        self._finished(self._linear)
        rows = self._inside(arguments.cartesian_rows(positions, layout, self.mpicomm, root))
        with self._clock.phase("reading shifts"):
            return rows, self._shifts(rows, field)

    def read_shifts(
        self,
        positions: ArrayLike | None,
        field: str = "disp+rsd",
        *,
        position_type: str | None = None,
        mpiroot: int | None = _AS_CONSTRUCTED,
    ) -> Any:
        """The (N, 3) Cartesian shifts at any points in the box, to subtract from them.

        field: disp for the displacement, rsd for what redshift space adds, or disp+rsd.
        """
        layout, root = self._layout(position_type, mpiroot)
        _, shifts = self._read(positions, field, layout, root)
        return arguments.returned(shifts, "pos", self.dtype, self.mpicomm, root)

    def read_shifted_positions(
        self,
        positions: ArrayLike | None,
        field: str = "disp+rsd",
        *,
        position_type: str | None = None,
        mpiroot: int | None = _AS_CONSTRUCTED,
    ) -> Any:
        """The positions less their shifts, in the layout that they came in.

        Galaxies take disp+rsd. Randoms take the same in RecSym, and disp in RecIso. rsd gives real space.
        """
        layout, root = self._layout(position_type, mpiroot)
        rows, shifts = self._read(positions, field, layout, root)
        shifted = self._box.wrapped(rows - shifts) if self.wrap else rows - shifts
        return arguments.returned(shifted, layout, self.dtype, self.mpicomm, root)
