"""A survey's reconstruction from files to files, in stages. Randoms pass through three times, and are never kept."""

import json
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from mak_mpi.box.resources import reconstruction_bytes
from mak_mpi.cosmology.growth import Background
from mak_mpi.estimators.calibrated.features import VOXELS_A_SPACING
from mak_mpi.estimators.calibrated.weights import Calibration, as_text
from mak_mpi.io.outputs.checkpoint import Checkpoint
from mak_mpi.io.outputs.folder import OutputFolder
from mak_mpi.io.outputs.hdf5_output import reported, require_shared_space, write_hdf5
from mak_mpi.io.outputs.output import FORMAT_VERSION
from mak_mpi.mesh.mesh import local_voxels
from mak_mpi.parallel.collective import Comm, fail_together, on_root
from mak_mpi.parallel.memory import require_memory
from mak_mpi.parallel.report import Timings, log, peak_memory_bytes
from mak_mpi.survey.catalogs.drawn import NewSkyCatalog, selection_of, write_randoms
from mak_mpi.survey.catalogs.file import SkyCatalog, SkyReadOptions, SkyRows
from mak_mpi.survey.catalogs.sets import CatalogSet, common_bounds, open_catalogs
from mak_mpi.survey.classes.mak import MAKReconstruction
from mak_mpi.survey.classes.standard import IterativeFFTReconstruction, mesh_bytes
from mak_mpi.survey.geometry import SurveyBox, box_around
from mak_mpi.survey.job.displacements import Displacements
from mak_mpi.survey.job.picture import Slice, draw_survey
from mak_mpi.survey.job.request import DISPLACEMENTS, DRAWN, LINEAR, PICTURE, RECORD, WINDOW, SurveyRequest
from mak_mpi.survey.recon.dust import SPACING_IN_GALAXY_SPACINGS
from mak_mpi.survey.recon.transport import Solver
from mak_mpi.survey.selection.mask import HealpixMask
from mak_mpi.survey.selection.mismatch import Finding, findings, mask_findings, refuse_grave, report
from mak_mpi.version import __version__

DUST_WITH_MARGINS = 1.3  # for each node within the survey
MESHES_DURING_SOLVE = 8
BYTES_PER_FEATURE_VOXEL = 80
BYTES_PER_RANDOM = 32  # in a drawn catalogue


@dataclass
class SurveyRun:
    """All methods are collective."""

    request: SurveyRequest
    folder: OutputFolder
    solver: Solver
    calibration: Calibration | None
    comm: Comm
    clock: Timings

    def _draw_randoms(self, data: CatalogSet) -> tuple[SkyCatalog, list[Finding]]:
        request, frame = self.request, data.catalogues[0].frame
        assert request.mask is not None
        with fail_together(self.comm):
            mask = HealpixMask(request.mask, frame)
        log(self.comm, f"mask {request.mask}: {mask.description}")
        selection, outside = selection_of(data.catalogues, mask, self.comm)
        found = mask_findings(outside, data.census.count)
        refuse_grave(found, request.force)
        count = max(1, round(request.randoms_factor * data.census.count))
        require_shared_space(self.folder.path / DRAWN, 2 * BYTES_PER_RANDOM * count, self.comm)
        file = NewSkyCatalog(
            self.folder.partial[DRAWN], self.folder.path / DRAWN, frame, request.data_reading.distances
        )
        write_randoms(file, selection, count, request.seed, "WEIGHT", self.comm)
        drawn = SkyCatalog(file.path, SkyReadOptions(file.distances, is_randoms=True), self.comm)
        drawn.label = str(file.name)
        return drawn, found

    def read(self) -> tuple[CatalogSet, CatalogSet, list[Finding]]:
        request, comm = self.request, self.comm
        galaxies = open_catalogs(request.data, request.data_reading, None, comm)
        catalogues = open_catalogs(request.randoms, request.randoms_reading, galaxies[0].frame, comm)
        data = CatalogSet.scanned(galaxies, "galaxies", comm)
        found: list[Finding] = []
        if request.mask is not None:
            drawn, found = self._draw_randoms(data)
            catalogues = [drawn]
        randoms = CatalogSet.scanned(catalogues, "randoms", comm)
        found += findings(data.census, randoms.census)
        report(found, request.force, comm)
        return data, randoms, found

    def _dust_spacing(self, data: CatalogSet, randoms: CatalogSet) -> float:
        """Roughly what the transport will choose."""
        spacing = (randoms.census.volume() / data.census.count) ** (1 / 3)
        return self.request.dust_spacing or SPACING_IN_GALAXY_SPACINGS * spacing

    def choose_box(self, data: CatalogSet, randoms: CatalogSet) -> SurveyBox:
        request, bounds = self.request, common_bounds(data, randoms)
        # The standard method's answer lies on the mesh; transport needs it only for the distortion and the dust.
        usual = min(request.smoothing, self._dust_spacing(data, randoms)) if request.is_mak else request.smoothing / 2
        return box_around(
            bounds,
            usual,
            "Enlarge --box, or leave it and --boxcenter to their defaults",
            cellsize=request.cellsize or None,
            nmesh=request.nmesh,
            boxsize=request.boxsize,
            boxcenter=request.boxcenter,
            boxpad=request.boxpad,
        )

    def require_room(self, data: CatalogSet, randoms: CatalogSet, box: SurveyBox) -> None:
        request, comm = self.request, self.comm
        needed = mesh_bytes(box.nmesh, np.float64, comm, request.fft)
        if request.is_mak:
            voxel = max(self._dust_spacing(data, randoms) ** 3, box.cell.prod())
            cells = data.kept + round(DUST_WITH_MARGINS * randoms.census.volume() / voxel)
            meshes = MESHES_DURING_SOLVE * 8 * local_voxels(box.nmesh, comm, request.fft)
            if self.calibration:
                voxels = box.size.prod() * (VOXELS_A_SPACING / self.calibration._spacing) ** 3
                meshes += BYTES_PER_FEATURE_VOXEL * voxels / comm.size
            needed = max(needed, reconstruction_bytes(cells, comm.size) + meshes)
        sides = " x ".join(f"{side:.0f}" for side in box.size)
        log(comm, f"box {sides} Mpc/h, mesh {box.nmesh}; needs about {comm.allreduce(needed) / 1e9:.2g} GB in all")
        require_memory(needed, comm, "a larger --cellsize" + " or --dust-spacing" * request.is_mak)
        inputs = [catalogue.path for files in (data, randoms) for catalogue in files.catalogues]
        shares = [summary.kept / summary.rows for files in (data, randoms) for summary in files.summaries]
        size = on_root(
            comm, lambda: sum(path.stat().st_size * share for path, share in zip(inputs, shares, strict=True))
        )
        require_shared_space(self.folder.path / RECORD, size, comm)

    def growth_rate(self, data: CatalogSet) -> float:
        if self.request.growth_rate is not None:
            return self.request.growth_rate
        redshift = float(self.request.data_reading.distances.redshift(np.array(data.census.mean_distance())))
        rate = Background(self.request.omega_m).growth_rate(1 / (1 + redshift))
        log(self.comm, f"growth rate {rate:.4f} (assumed: from Omega_m, at the galaxies' mean redshift {redshift:.3f})")
        return rate

    def paint(self, data: CatalogSet, randoms: CatalogSet, box: SurveyBox) -> IterativeFFTReconstruction:
        request = self.request
        reconstruction = (MAKReconstruction if request.is_mak else IterativeFFTReconstruction)(
            f=self.growth_rate(data),
            bias=request.bias,
            nmesh=box.nmesh,
            boxsize=box.size,
            boxcenter=box.centre,
            fft=request.fft,
            check_catalogs=False,  # done already, on the files
            mpicomm=self.comm,
        )
        reconstruction._clock = self.clock
        done, total = 0, data.kept + randoms.kept
        for files, assign in ((data, reconstruction.assign_data), (randoms, reconstruction.assign_randoms)):
            for chunk in files.chunks():
                assign(chunk.positions, chunk.weights)
                done = self._advance("painted", done, chunk, total)
        reconstruction.set_density_contrast(smoothing_radius=request.smoothing)
        return reconstruction

    def _advance(self, verb: str, before: int, chunk: SkyRows, total: int) -> int:
        """Reports each tenth."""
        done = before + self.comm.allreduce(len(chunk.rows))
        if 10 * done // total > 10 * before // total:
            log(self.comm, f"{verb} {done} of {total} rows", done / total)
        return done

    def solve(self, reconstruction: IterativeFFTReconstruction) -> Checkpoint | None:
        if isinstance(reconstruction, MAKReconstruction):
            return reconstruction._solve(
                self.request.iterations, self.request.dust_spacing, self.solver, self.calibration
            )
        reconstruction.run(self.request.iterations)
        return None

    def write_shifted(
        self, reconstruction: IterativeFFTReconstruction, data: CatalogSet, randoms: CatalogSet
    ) -> dict[str, Any]:
        """The catalogues, the displacements and the picture. Returns figures for the record."""
        request, folder, cut = self.request, self.folder, Slice.through(data.census)
        displacements = Displacements(reconstruction, request, self.comm)
        done, total, file_number = 0, data.kept + randoms.kept, 0

        def move(chunk: SkyRows) -> np.ndarray:
            nonlocal done
            is_data = file_number < len(data.catalogues)
            shifts = reconstruction.read_shifts(chunk.positions, "disp+rsd" if is_data else request.randoms_field)
            if is_data:
                cut.add(chunk.positions, shifts)
                displacements.add(file_number, chunk, shifts)
            done = self._advance("shifted", done, chunk, total)
            return chunk.positions - shifts

        inputs = zip(data.catalogues + randoms.catalogues, data.summaries + randoms.summaries, strict=True)
        for name, (catalogue, summary) in zip(request.catalogue_names, inputs, strict=True):
            catalogue.write_moved(folder.partial[name], folder.path / name, summary, move)
            file_number += 1
        frame, whole_cut = data.catalogues[0].frame, cut.total(self.comm)
        displacements.save(folder.partial[DISPLACEMENTS], frame)
        with reported(folder.path / PICTURE, self.comm):
            if self.comm.rank == 0:
                distances = request.data_reading.distances
                draw_survey(folder.partial[PICTURE], data.census, randoms.census, whole_cut, frame, distances)
        return {"rms_shift": displacements.rms_shift()}

    def write_linear(self, reconstruction: IterativeFFTReconstruction, frame: str) -> dict[str, str]:
        """Returns figures for the record."""
        if not (self.calibration and isinstance(reconstruction, MAKReconstruction)):
            return {}
        attributes = {"box": reconstruction.boxsize, "offset": reconstruction.offset, "frame": frame}
        attributes["calibration"] = as_text(self.calibration)
        for name, field in ((LINEAR, reconstruction.linear), (WINDOW, reconstruction.window)):
            write_hdf5(self.folder.partial[name], "survey mesh", self.comm, True, attributes, {}, field)
        return {"calibration": self.calibration.name}

    def write_record(self, content: dict[str, Any]) -> None:
        header = {"format_version": FORMAT_VERSION, "kind": "survey", "mak_mpi_version": __version__}
        with reported(self.folder.path / RECORD, self.comm):
            if self.comm.rank == 0:
                self.folder.partial[RECORD].write_text(json.dumps(header | content, indent=1))

    def run(self, stamps: list[Any]) -> dict[str, Any]:
        """Every stage in turn. `stamps` identify the inputs. Returns the run's figures."""
        request, clock = self.request, self.clock
        with ExitStack() as after_solve, self.folder.filling():
            with clock.phase("reading"):
                data, randoms, found = self.read()
                box = self.choose_box(data, randoms)
                self.require_room(data, randoms, box)
                reconstruction = self.paint(data, randoms, box)
            if checkpoint := self.solve(reconstruction):
                after_solve.enter_context(checkpoint.guarding())
            with clock.phase("writing"):
                figures = self.write_shifted(reconstruction, data, randoms)
                figures |= self.write_linear(reconstruction, data.catalogues[0].frame)
            figures |= getattr(reconstruction, "statistics", {})
            figures |= {"ranks": self.comm.size, "peak_memory_bytes": self.comm.allreduce(peak_memory_bytes())}
            names = request.catalogue_names
            self.write_record(
                {
                    "settings": request.settings(),
                    "growth_rate": reconstruction.f,
                    "box": {"nmesh": box.nmesh, "size": box.size.tolist(), "centre": box.centre.tolist()},
                    "conventions": request.conventions(data.catalogues[0].frame),
                    "galaxies": data.records(names[: len(request.data)]),
                    "randoms": randoms.records(names[len(request.data) :]),
                    "warnings": [finding.message for finding in found],
                    "statistics": figures,
                    "timings": clock.seconds,
                    "input_stamps": stamps,
                }
            )
        if checkpoint:
            checkpoint.remove()
        return figures
