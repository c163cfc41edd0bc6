"""The public classes, which offer the stages of recon/ through pyrecon's interface.

They hold no physics. They convert the caller's arrays, remember how far the calls have come, and call the stages.
MAKReconstruction replaces `run` alone. It has to stay a subclass, since released programs may rely on that.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mak_mpi.checks import require_choice
from mak_mpi.cosmology.growth import Background
from mak_mpi.errors import InputError
from mak_mpi.estimators.calibrated.calibration import Calibration, as_calibration
from mak_mpi.mesh.fft import DEFAULT_BACKEND
from mak_mpi.mesh.field import Field
from mak_mpi.mesh.grid import batches
from mak_mpi.mesh.painting import RESAMPLERS
from mak_mpi.parallel.collective import Comm, comm_or_world, fail_together
from mak_mpi.parallel.report import Timings, warn_caller
from mak_mpi.points.layouts import ArrayLayout
from mak_mpi.survey.geometry import Bounds, SurveyBoxOptions, bounds_of, choose_box
from mak_mpi.survey.recon.assigned import Assigned, Biases, TracerName, biases_by_tracer, require_tracer
from mak_mpi.survey.recon.bias_estimate import warn_of_other_bias
from mak_mpi.survey.recon.claims import Claims, claim_volumes
from mak_mpi.survey.recon.contrast import Contrast, require_weight, smoothed_contrast
from mak_mpi.survey.recon.linear_flow import solve_linear_flow
from mak_mpi.survey.recon.painting import PaintedSurvey
from mak_mpi.survey.recon.pipeline import examine_union, transport_matter
from mak_mpi.survey.recon.settings import (
    DEFAULT_ITERATIONS,
    DEFAULT_RAN_MIN,
    FlowSettings,
    TransportSettings,
    galaxy_redshift,
)
from mak_mpi.survey.recon.shifts import FIELDS, LinearShifts, Shifts
from mak_mpi.survey.recon.sketch import Sketch
from mak_mpi.survey.recon.strays import Strays
from mak_mpi.survey.recon.thinning import Thinning, thinning_mismatch
from mak_mpi.survey.recon.tracers import OfDistance, TracerModel, require_tracer_model, sight_vector
from mak_mpi.survey.recon.union import Tracer, union_of
from mak_mpi.survey.selection.places import Places

# pyrecon's choices of threads, FFT plans and layouts, which change no result.
_IGNORED_OPTIONS = ("nthreads", "fft_engine", "fft_plan", "fft_wisdom", "save_fft_wisdom", "decomposition")
_CONTRAST_OPTIONS = ("ran_min", "smoothing_radius", "check")


class _AsConstructed:
    """The default of a method's `mpiroot`, for which None has a meaning of its own."""

    def __repr__(self) -> str:
        return "<the constructor's>"


_AS_CONSTRUCTED: Any = _AsConstructed()


def _real_dtype(dtype: DTypeLike) -> np.dtype:
    real = np.empty(0, dtype).real.dtype
    if real not in (np.float32, np.float64):
        raise InputError(f"dtype is {real}. Choose f4 or f8.")
    return real


def _require_model(f: OfDistance | None, bias: Biases | None) -> None:
    for each in biases_by_tracer(bias).values():
        require_tracer_model(f, each)


def _value_at(given: OfDistance, distance: np.ndarray) -> np.ndarray | float:
    return given(distance) if callable(given) else given


class IterativeFFTReconstruction:
    """Standard reconstruction (Burden, Percival & Howlett 2015) of a survey or, without randoms, of a periodic box.

    Call `assign_data` and `assign_randoms` as often as needed. Then call `set_density_contrast` and `run`, and take
    the result from `read_shifts` or `read_shifted_positions`. Every rank must make every call. Lengths are comoving
    Mpc/h, and the observer is at the origin.

    Parameters
    ----------
    f : float or callable, optional
        The growth rate, or a function that gives it for an array of distances. 0 means real space. It must be set,
        here or with `set_cosmo`, before `set_density_contrast`.
    bias : float, callable or dict, optional
        The galaxies' linear bias, or such a function. It too must be set before `set_density_contrast`. For several
        kinds of galaxy, which are called tracers, it is a dictionary with a bias for the name of each.
    los : str or array_like of shape (3,), optional
        The line of sight: the axis "x", "y" or "z", or a vector. By default, or with "local", it is radial.
    nmesh : int or array_like of shape (3,), optional
        The number of the mesh's nodes along each axis. Either this or `cellsize` is needed.
    boxsize : float or array_like of shape (3,), optional
        The box's sides in Mpc/h. By default they are `nmesh` times `cellsize` if both are given, and otherwise
        `boxpad` times the extent of all the positions that the constructor is given.
    boxcenter : float or array_like of shape (3,), optional
        The box's centre in Mpc/h. By default it is the middle of those positions.
    cellsize : float or array_like of shape (3,), optional
        The sides of the mesh's voxels in Mpc/h. Without `nmesh`, the box grows to an even number of them.
    boxpad : float, default 2
        The box's sides over the extent of the positions. It is at least 1.
    wrap : bool, default False
        Whether points outside the box are wrapped into it. Otherwise they are refused.
    data_positions : array_like of shape (N, 3) or (3, N), optional
        The galaxies, in Mpc/h. If they are given, the constructor runs every step up to and including `run`.
    randoms_positions : array_like of shape (M, 3) or (3, M), optional
        The randoms that go with `data_positions`, in Mpc/h. By default there are none.
    data_weights : array_like of shape (N,), optional
        The weights of `data_positions`. By default all are 1.
    randoms_weights : array_like of shape (M,), optional
        The weights of `randoms_positions`. By default all are 1.
    positions : array_like of shape (K, 3) or (3, K), optional
        Points in Mpc/h that serve only to place the box, such as the randoms.
    position_type : {"pos", "xyz", "rdd"}, default "pos"
        The layout of positions. "pos" is one (N, 3) array, and "xyz" is three arrays of N coordinates. "rdd" is three
        arrays of right ascension and declination in degrees, and distance in Mpc/h.
    resampler : {"ngp", "cic", "tsc", "pcs"}, default "cic"
        How points are painted on the mesh and read from it: over one, two, three or four voxels per side.
    dtype : {"f8", "f4"}, default "f8"
        The precision of the mesh, and of the arrays that are returned.
    fft : {"mpi4py-fft", "pfft"}, default "mpi4py-fft"
        The library that makes the Fourier transforms.
    check_catalogs : bool, default True
        Whether galaxies that do not match their randoms, or do not fill their box, give an `InputWarning`. With the
        standard method, so does a sample that thins out into shot noise.
    mpiroot : int, optional
        The rank that passes and gets all rows. By default each rank passes and gets its own.
    mpicomm : mpi4py.MPI.Intracomm, optional
        The ranks that work together. By default these are all ranks.
    **options
        With `data_positions`, the arguments of `set_density_contrast` and `run`. pyrecon's options for threads and
        FFT plans are accepted and ignored.
    """

    _keeps_galaxies = False  # the standard method only paints them, and corrects nothing

    def __init__(
        self,
        f: OfDistance | None = None,
        bias: Biases | None = None,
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
        self.mpicomm = comm_or_world(mpicomm)
        self.mpiroot = mpiroot
        self.position_type = position_type
        self.wrap = bool(wrap)
        self.dtype = _real_dtype(dtype)
        layout = self._layout()
        require_choice("the resampler", resampler, RESAMPLERS)
        _require_model(f, bias)
        self.f = f
        self.bias = bias
        self.los = sight_vector(los)
        self.smoothing_radius: float | None = None

        outline = layout.positions_if_given(positions)
        galaxies = layout.positions_if_given(data_positions)
        randoms = layout.positions_if_given(randoms_positions)
        options = {name: value for name, value in options.items() if name not in _IGNORED_OPTIONS}
        if galaxies is None and (options or randoms is not None):
            culprit = next(iter(options), "randoms_positions")
            raise InputError(f"{culprit} is unknown, or needs data_positions.")

        bounds = bounds_of([rows for rows in (outline, galaxies, randoms) if rows is not None], self.mpicomm)
        self._box = choose_box(bounds, SurveyBoxOptions(cellsize, nmesh, boxsize, boxcenter, boxpad))
        self._require_inside(bounds)

        self._checks_catalogs = check_catalogs
        self._assigned: dict[TracerName, Assigned] = {}
        # What the stages give, in their order.
        self._painted = PaintedSurvey(
            self._box, self.mpicomm, keep_galaxies=self._keeps_galaxies, fft=fft, dtype=self.dtype, resampler=resampler
        )
        self._settings: FlowSettings | None = None
        self._thinning: Thinning | None = None
        self._contrast: Contrast | None = None
        self._shifts: Shifts | None = None

        if galaxies is not None:
            self._add_galaxies(galaxies, layout.weights(data_weights, len(galaxies)))
            if randoms is not None:
                self._add_randoms(randoms, layout.weights(randoms_weights, len(randoms)))
            contrast_options = {name: options.pop(name) for name in _CONTRAST_OPTIONS if name in options}
            self.set_density_contrast(**contrast_options)
            self.run(**options)

    # The box

    @property
    def nmesh(self) -> np.ndarray:
        """The number of the mesh's nodes along each of the three axes."""
        return np.array(self._box.nmesh)

    @property
    def boxsize(self) -> np.ndarray:
        """The box's three sides, in Mpc/h."""
        return self._box.size

    @property
    def boxcenter(self) -> np.ndarray:
        """The position of the box's centre, in Mpc/h from the observer."""
        return self._box.centre

    @property
    def cellsize(self) -> np.ndarray:
        """The three sides of one of the mesh's voxels, in Mpc/h."""
        return self._box.cell

    @property
    def offset(self) -> np.ndarray:
        """The position of the box's lowest corner, which is the mesh's first node, in Mpc/h from the observer."""
        return self._box.offset

    # The model of the galaxies

    @property
    def has_randoms(self) -> bool:
        """Whether randoms have been assigned. Without them, the galaxies fill a periodic box."""
        return any(each.randoms is not None for each in self._paintings())

    @property
    def beta(self) -> OfDistance:
        """The growth rate over the bias. It is a function of distance if either of them is."""
        f, bias = self._growth_rate_and_bias()
        if isinstance(bias, Mapping):
            raise InputError("several tracers have no one beta. Divide f by the bias of the one that is meant.")
        if not callable(f) and not callable(bias):
            return f / bias
        return lambda distance: np.divide(_value_at(f, distance), _value_at(bias, distance))

    def set_cosmo(self, f: OfDistance | None = None, bias: Biases | None = None, beta: float | None = None) -> None:
        """Change the growth rate or the bias, before `set_density_contrast`. What is not given stays as it is.

        Parameters
        ----------
        f : float or callable, optional
            The growth rate, or a function that gives it for an array of distances in Mpc/h.
        bias : float, callable or dict, optional
            The galaxies' linear bias, such a function, or a dictionary with one of those for each tracer.
        beta : float, optional
            Sets `f` to `beta` times the bias, which must then be a number.
        """
        self._require_no_contrast("set_cosmo")
        if bias is None:
            bias = self.bias
        if beta is not None:
            if bias is None or callable(bias) or isinstance(bias, Mapping):
                raise InputError("beta needs a bias that is a number. Give one, or give f.")
            f = beta * bias
        _require_model(f, bias)
        self.bias = bias
        if f is not None:
            self.f = f

    def set_los(self, los: str | ArrayLike | None = None) -> None:
        """Change the line of sight, before `set_density_contrast`.

        Parameters
        ----------
        los : str or array_like of shape (3,), optional
            The axis "x", "y" or "z", or a vector. By default, or with "local", the line of sight is radial.
        """
        self._require_no_contrast("set_los")
        self.los = sight_vector(los)

    def _growth_rate_and_bias(self) -> tuple[OfDistance, Biases]:
        if self.f is None or self.bias is None:
            raise InputError("f and bias are not both set. Give them to the constructor: f=0 is real space.")
        _require_model(self.f, self.bias)
        return self.f, self.bias

    # The caller's arrays

    def _layout(self, position_type: str | None = None, mpiroot: int | None = _AS_CONSTRUCTED) -> ArrayLayout:
        if mpiroot is _AS_CONSTRUCTED:
            mpiroot = self.mpiroot
        return ArrayLayout(position_type or self.position_type, self.mpicomm, mpiroot)

    def _require_inside(self, bounds: Bounds | None) -> None:
        if bounds is not None and not self.wrap and not self._box.holds(bounds):
            raise self._box.too_small(bounds, "Check boxsize and boxcenter, or pass wrap=True if it is periodic")

    def _in_box(self, positions: np.ndarray) -> np.ndarray:
        if self.wrap:
            return self._box.wrapped(positions)
        self._require_inside(bounds_of([positions], self.mpicomm))
        return positions

    # Painting

    def _require_no_contrast(self, call: str) -> None:
        if self._settings is not None:
            raise InputError(f"{call} came after set_density_contrast. Call it before, or make a new object.")

    def _paintings(self) -> list[PaintedSurvey]:
        return [self._painted, *(each.painted for each in self._assigned.values())]

    def _assigned_to(self, tracer: TracerName) -> Assigned:
        require_tracer(tracer, self.bias)
        if tracer not in self._assigned:
            painted = self._painted.emptied() if self._assigned else self._painted
            if tracer is not None:
                painted.galaxy_sketch = Sketch()
            self._assigned[tracer] = Assigned(painted)
        return self._assigned[tracer]

    def _add_galaxies(
        self, positions: np.ndarray, weights: np.ndarray, tracer: TracerName = None, proxy: np.ndarray | None = None
    ) -> None:
        positions = self._in_box(positions)
        assigned = self._assigned_to(tracer)
        assigned.painted.add_galaxies(positions, weights, mass_proxy=proxy)
        assigned.has_galaxies = True
        if self._checks_catalogs:
            assigned.galaxy_census.add(positions, weights)

    def _add_randoms(self, positions: np.ndarray, weights: np.ndarray, tracer: TracerName = None) -> None:
        positions = self._in_box(positions)
        assigned = self._assigned_to(tracer)
        assigned.painted.add_randoms(positions, weights)
        if self._checks_catalogs:
            assigned.random_census.add(positions, weights)

    def assign_data(
        self,
        positions: ArrayLike | None,
        weights: ArrayLike | None = None,
        *,
        mass_proxy: ArrayLike | None = None,
        tracer: str | None = None,
        position_type: str | None = None,
        mpiroot: int | None = _AS_CONSTRUCTED,
    ) -> None:
        """Add galaxies to those of earlier calls.

        Parameters
        ----------
        positions : array_like of shape (N, 3) or (3, N)
            The galaxies in redshift space, in Mpc/h from the observer, laid out as `position_type` says.
        weights : array_like of shape (N,), optional
            Numbers of at least 0 that correct for the survey's selection; they are not masses. By default all are 1.
        mass_proxy : array_like of shape (N,), optional
            For MAK only: anything that rises with the mass of a galaxy's halo, such as its stellar mass or luminosity.
            Only its order among galaxies at the same distance counts, and NaN or a masked value is a typical one. If
            galaxies that have more of it do not cluster more strongly, `run` leaves it out with an `InputWarning`.
        tracer : str, optional
            The name of these galaxies' tracer, which is needed if the `bias` is a dictionary.
        position_type : {"pos", "xyz", "rdd"}, optional
            The layout of `positions`. By default it is the constructor's.
        mpiroot : int or None, optional
            The rank that passes all rows, or None if each passes its own. By default it is the constructor's.
        """
        self._require_no_contrast("assign_data")
        layout = self._layout(position_type, mpiroot)
        rows = layout.positions(positions)
        proxy_values = layout.mass_proxy(mass_proxy, len(rows))
        if proxy_values is not None and not self._keeps_galaxies:
            raise InputError("the standard method has no cells for a mass proxy to weigh. Use MAKReconstruction.")
        self._add_galaxies(rows, layout.weights(weights, len(rows)), tracer, proxy_values)

    def assign_randoms(
        self,
        positions: ArrayLike | None,
        weights: ArrayLike | None = None,
        *,
        tracer: str | None = None,
        position_type: str | None = None,
        mpiroot: int | None = _AS_CONSTRUCTED,
    ) -> None:
        """Add randoms to those of earlier calls. They are painted on the mesh and not kept.

        Parameters
        ----------
        positions : array_like of shape (N, 3) or (3, N)
            Unclustered points with the galaxies' selection, in Mpc/h, laid out as `position_type` says.
        weights : array_like of shape (N,), optional
            Numbers of at least 0, of the same kind as the galaxies' weights. By default all are 1.
        tracer : str, optional
            The name of the tracer whose selection they have, which is needed if the `bias` is a dictionary.
        position_type : {"pos", "xyz", "rdd"}, optional
            The layout of `positions`. By default it is the constructor's.
        mpiroot : int or None, optional
            The rank that passes all rows, or None if each passes its own. By default it is the constructor's.
        """
        self._require_no_contrast("assign_randoms")
        layout = self._layout(position_type, mpiroot)
        rows = layout.positions(positions)
        self._add_randoms(rows, layout.weights(weights, len(rows)), tracer)

    # The contrast

    def _tracers(self) -> list[Tracer]:
        """With copies of their paintings, since a copy of this object may share them, and a warning may be raised."""
        for name in biases_by_tracer(self.bias):
            if name not in self._assigned or not self._assigned[name].has_galaxies:
                of_tracer = "" if name is None else f" of the tracer {name!r}"
                raise InputError(f"there are no galaxies{of_tracer} yet. Call assign_data before set_density_contrast.")
        tracers = []
        for name, assigned in self._assigned.items():
            require_tracer(name, self.bias)
            require_weight(assigned.painted)
            with fail_together(self.mpicomm):
                f, bias = self._growth_rate_and_bias()
                own_bias = bias[str(name)] if isinstance(bias, Mapping) else bias
                model = TracerModel.tabulated(f, own_bias, self.los, assigned.painted.reach)
            tracers.append(Tracer(copy(assigned.painted), model, str(name)))
        return tracers

    def _warn_of_mismatches(self, strays: list[Strays | None], thinning: Thinning | None) -> None:
        messages = []
        for (name, assigned), own_strays in zip(self._assigned.items(), strays, strict=True):
            prefix = "" if name is None else f"of the tracer {name!r}, "
            messages += [prefix + each.message for each in assigned.mismatches(own_strays, self._keeps_galaxies)]
        if not self._keeps_galaxies:
            messages += [each.message for each in thinning_mismatch(thinning, Places())]
        for message in messages:
            warn_caller(self.mpicomm, f"{message} check_catalogs=False hides this.", depth=2)

    def set_density_contrast(
        self, ran_min: float = DEFAULT_RAN_MIN, smoothing_radius: float = 15.0, check: bool = False
    ) -> None:
        """Smooth the galaxies and the randoms, and form the matter's density contrast from them.

        With n_g and n_r their smoothed weights, alpha the ratio of their totals and b the bias, the contrast is
        (n_g - alpha n_r) / (b alpha n_r). No points can be assigned afterwards.

        Parameters
        ----------
        ran_min : float, default 0.01
            The contrast is 0 wherever the smoothed randoms in a voxel weigh less than this share of one random.
        smoothing_radius : float, default 15
            The radius R of the Gaussian exp(-k^2 R^2 / 2), in Mpc/h.
        check : bool, default False
            It is accepted for pyrecon's sake, and changes nothing. The constructor's `check_catalogs` has its role.
        """
        self._require_no_contrast("a second call")
        settings = FlowSettings(smoothing_radius, ran_min)
        tracers = self._tracers()
        thinning = None
        if self._checks_catalogs or self._keeps_galaxies:
            union, strays, thinning = examine_union(tracers, settings, "drop" if self._keeps_galaxies else "keep")
            if self._checks_catalogs:
                self._warn_of_mismatches(strays, thinning)
            del strays
        else:
            union = union_of(tracers)
        if not self._keeps_galaxies:
            thinning = None
        self._contrast = smoothed_contrast(union.painted, union.model, settings, thinning)
        self._thinning = thinning
        self._painted = union.painted
        self._assigned = {}
        self._settings = settings
        self.smoothing_radius = float(smoothing_radius)

    # The displacements

    def _settings_for_run(self, niterations: int) -> FlowSettings:
        if self._shifts is not None:
            raise InputError("run has been called already. Read the shifts, or make a new object.")
        if self._settings is None:
            raise InputError("there is no density contrast yet. Call set_density_contrast before run.")
        return replace(self._settings, iterations=niterations)

    def _linear_flow(self, settings: FlowSettings) -> LinearShifts:
        """The paintings and the contrast are freed, since nothing after this needs them."""
        assert self._contrast is not None
        self._painted = copy(self._painted)  # a copy of this object may share them, and still have to run
        self._painted.release()
        linear = solve_linear_flow(self._contrast, settings.iterations)
        self._thinning = None
        self._contrast = None
        return linear

    def run(self, niterations: int = DEFAULT_ITERATIONS) -> None:
        """Take the redshift-space distortion out of the contrast, and find its linear displacements.

        Parameters
        ----------
        niterations : int, default 3
            How often the estimate of the distortion is improved.
        """
        settings = self._settings_for_run(niterations)
        self._shifts = self._linear_flow(settings)

    def _read_in_batches(
        self, positions: Any, field: str, layout: ArrayLayout, *, subtracts: bool, dtype: DTypeLike
    ) -> np.ndarray:
        """This rank's shifts, or its positions less their shifts. Batches keep all other arrays small."""
        if isinstance(field, str):
            field = field.lower()
        require_choice("the field", field, FIELDS)
        if self._shifts is None:
            raise InputError("there are no displacements yet. Call run before reading them.")
        rows = self._in_box(layout.positions(positions))
        result = np.empty(rows.shape, dtype)
        for batch in batches(len(rows), self.mpicomm):
            shifts = self._shifts.at(rows[batch], field)
            if not subtracts:
                result[batch] = shifts
            elif self.wrap:
                result[batch] = self._box.wrapped(rows[batch] - shifts)
            else:
                result[batch] = rows[batch] - shifts
        return result

    def read_shifts(
        self,
        positions: ArrayLike | None,
        field: str = "disp+rsd",
        *,
        position_type: str | None = None,
        mpiroot: int | None = _AS_CONSTRUCTED,
    ) -> Any:
        """Read the shifts at any points in the box, after `run`.

        Parameters
        ----------
        positions : array_like of shape (N, 3) or (3, N)
            Points in redshift space, in Mpc/h from the observer, laid out as `position_type` says.
        field : {"disp+rsd", "disp", "rsd"}, default "disp+rsd"
            "disp" is the matter's displacement, "rsd" is what redshift space adds to a position, and "disp+rsd" is
            their sum.
        position_type : {"pos", "xyz", "rdd"}, optional
            The layout of `positions`. By default it is the constructor's.
        mpiroot : int or None, optional
            The rank that passes and gets all rows, or None if each has its own. By default it is the constructor's.

        Returns
        -------
        numpy.ndarray of shape (N, 3), or None
            Cartesian shifts in Mpc/h, to subtract from the positions. With `mpiroot`, the other ranks get None.
        """
        layout = self._layout(position_type, mpiroot)
        shifts = self._read_in_batches(positions, field, layout, subtracts=False, dtype=self.dtype)
        return layout.returned_vectors(shifts, self.dtype)

    def read_shifted_positions(
        self,
        positions: ArrayLike | None,
        field: str = "disp+rsd",
        *,
        position_type: str | None = None,
        mpiroot: int | None = _AS_CONSTRUCTED,
    ) -> Any:
        """Subtract their shifts from any points in the box, after `run`.

        Parameters
        ----------
        positions : array_like of shape (N, 3) or (3, N)
            Points in redshift space, in Mpc/h from the observer, laid out as `position_type` says.
        field : {"disp+rsd", "disp", "rsd"}, default "disp+rsd"
            Galaxies take "disp+rsd". Randoms take the same in the RecSym convention, and "disp" in RecIso. "rsd" only
            takes the points to real space.
        position_type : {"pos", "xyz", "rdd"}, optional
            The layout of `positions` and of the result. By default it is the constructor's.
        mpiroot : int or None, optional
            The rank that passes and gets all rows, or None if each has its own. By default it is the constructor's.

        Returns
        -------
        numpy.ndarray, list of three arrays, or None
            The shifted positions, with the shape and the units that `position_type` gives them. With `mpiroot`, the
            other ranks get None.
        """
        layout = self._layout(position_type, mpiroot)
        cartesian_dtype = np.float64 if layout.position_type == "rdd" else self.dtype  # angles are rounded only once
        shifted = self._read_in_batches(positions, field, layout, subtracts=True, dtype=cartesian_dtype)
        return layout.returned_positions(shifted, self.dtype)


@dataclass(frozen=True)
class _BeforeTransport:
    """What MAK's first stages give. It is kept until the transport succeeds, so that a run can be tried again."""

    claims: Claims
    linear_shifts: LinearShifts
    flow: FlowSettings


class MAKReconstruction(IterativeFFTReconstruction):
    """Reconstruction of a survey by optimal transport.

    It takes the arguments and the calls of `IterativeFFTReconstruction`, and `run` takes some more. The standard
    method's smoothed flow takes the redshift-space distortion out, and gives the field "rsd". The field "disp" is the
    transport's displacement at a point's real-space position.

    Attributes
    ----------
    linear : Field or None
        After a `run` with the estimator "calibrated", an estimate of the linear density field times `window`. It lies
        on the mesh, whose first node is at `offset`.
    window : Field or None
        After such a `run`, how much each place counts, scaled so that its mean under itself is 1. With the shipped
        weights it is the share of the field's power that is not noise, and with a calibration the expected density of
        the galaxies' weight.
    """

    _keeps_galaxies = True
    _before_transport: _BeforeTransport | None = None
    linear: Field | None = None
    window: Field | None = None

    @cached_property
    def statistics(self) -> dict[str, Any]:
        """After `run`, a dictionary with the keys of `Transport.statistics`, and eight more.

        "dust_points" counts the dust, and "dust_lattice" is its lattice's shape. "damped_share" is the share of the
        survey's volume whose pull was damped because the sample thins out there. "max_volume_error" and
        "rms_volume_error" are the errors that were left in the cells' volumes, and "bounded_error" names the one that
        was held to the "tolerance". "overlap" is the share of the box by which those volumes miss its own in all.
        A mass proxy that was used adds "proxy_strength", and a linear field adds "calibration", which names its
        weights.
        """
        return {}

    def _check_bias(self, redshift: float) -> None:
        if isinstance(self.bias, Real) and isinstance(self.f, Real):
            growth = Background().growth_at_redshift(redshift)
            warn_of_other_bias(self._painted, float(self.bias), growth, float(self.f))

    def run(
        self,
        niterations: int = DEFAULT_ITERATIONS,
        *,
        tol: float | None = None,
        dust_spacing: float | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        checkpoint: str | PathLike[str] | None = None,
        calibration: Calibration | str | PathLike[str] | None = None,
        estimator: str | None = None,
        redshift: float | None = None,
    ) -> None:
        """Take the redshift-space distortion out, and solve the transport. After a failure it can be called again.

        Parameters
        ----------
        niterations : int, default 3
            How often the estimate of the distortion is improved. A second try keeps the first one's estimate.
        tol : float, optional
            The largest relative error in a cell's volume to accept. By default the solve stops much sooner, when the
            root mean square of those errors is 0.1, or 0.01 for a linear field. Linear theory moves what is left.
        dust_spacing : float, optional
            The spacing in Mpc/h of the dust, which is a lattice of points that hold the matter between the galaxies.
            By default it is 0.9 of the galaxies' mean spacing, and down to 0.6 if their density varies or there is a
            calibration. It is never less than one of the mesh's voxels.
        petsc_options : dict, optional
            PETSc's options for the linear solves, such as ``{"-mak_pc_type": "gamg"}``. By default there are none.
        checkpoint : str or path, optional
            A file that is written after each step, resumed from if it exists, and removed at the end.
        calibration : Calibration, str or path, optional
            Weights that `calibrate` fitted to mocks of this survey, or their file. They give `linear` and `window`.
            Set the `smoothing_radius` that they were fitted with: the default of `calibrate` is 10, and not 15.
        estimator : {"calibrated"}, optional
            Also estimate the linear field, as `linear` and `window`. Without a `calibration`, this takes the weights
            for galaxies in halos that come with mak_mpi, and needs the `redshift`. By default only the shifts are
            found.
        redshift : float, optional
            For those weights, the galaxies' typical redshift, from 0 to 1.2.
        """
        flow = self._settings_for_run(niterations)
        settings = TransportSettings(
            tol=tol,
            dust_spacing=dust_spacing,
            calibration=as_calibration(calibration, self.mpicomm),
            petsc_options=petsc_options,
            checkpoint=None if checkpoint is None else Path(checkpoint),
            galaxy_redshift=galaxy_redshift(estimator, calibration is not None, redshift),
        )
        if self._before_transport is None:
            assert self._contrast is not None
            if settings.galaxy_redshift is not None and self._checks_catalogs:
                self._check_bias(settings.galaxy_redshift)
            claims = claim_volumes(
                self._painted, self._contrast.tracers.bias, flow, self._thinning, settings.uses_shipped_weights
            )
            linear_shifts = self._linear_flow(flow)
            self._before_transport = _BeforeTransport(claims, linear_shifts, flow)
        before = self._before_transport
        result = transport_matter(self._painted, before.claims, before.linear_shifts, before.flow, settings, Timings())
        self._before_transport = None
        self._shifts = result.shifts
        self.statistics = result.statistics
        self.linear = result.linear
        self.window = result.window
        if result.checkpoint is not None:
            result.checkpoint.remove()
