"""Monge-Ampere-Kantorovich reconstruction on any number of MPI ranks.

The names in `__all__` are the public API; the subpackages are private. Names load on first use, so importing
mak_mpi starts neither MPI nor PETSc. `__init__.pyi` gives editors their types.
"""

from importlib import import_module
from typing import Any

from mak_mpi.version import __version__

_MODULE_OF = {
    # Errors
    "MakError": "errors",
    "InputError": "errors",
    "ConvergenceError": "errors",
    "InputWarning": "errors",
    # Transport and reconstruction
    "solve_transport": "transport.solver",
    "Transport": "transport.solver",
    "reconstruct": "box.api",
    "remesh": "box.api",
    "Reconstruction": "box.result",
    "read_reconstruction": "box.result",
    "standard_reconstruction": "box.standard",
    "StandardReconstruction": "box.standard",
    "estimate_resources": "box.resources",
    "Resources": "box.resources",
    "calibrate": "calibration.run",
    "Calibration": "estimators.calibrated.weights",
    "read_calibration": "estimators.calibrated.weights",
    # Surveys
    "MAKReconstruction": "survey.classes",
    "IterativeFFTReconstruction": "survey.classes",
    "setup_logging": "parallel.report",
    "mock_survey": "survey.mocks.observe",
    "MockSurvey": "survey.mocks.observe",
    "survey_power_spectrum": "survey.spectra",
    # Files
    "read_catalog": "io.simulations.read",
    "Catalog": "io.simulations.read",
    "read_field": "io.outputs.reading",
    "read_linear_spectrum": "io.text.linear",
    "read_power_spectrum": "io.outputs.spectra",
    "write_power_spectrum": "io.outputs.spectra",
    "plot": "plots.files",
    # Meshes and spectra
    "Field": "mesh.field",
    "paint": "mesh.painting",
    "power_spectrum": "mesh.spectra",
    "PowerSpectrum": "mesh.spectra",
    "correlation_function": "mesh.spectra",
    "CorrelationFunction": "mesh.spectra",
    # Simulations and the BAO analysis
    "LinearSpectrum": "cosmology.linear",
    "simulate": "simulation.run",
    "Snapshot": "simulation.run",
    "fit_bao": "bao.fit",
    "BaoFit": "bao.fit",
    "power_covariance": "bao.covariance",
    "Covariance": "bao.covariance",
    "read_covariance": "bao.covariance",
    "run_study": "bao.study.run",
}

__all__ = ["__version__", *_MODULE_OF]


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'mak_mpi' has no attribute '{name}'")
    return getattr(import_module(f"mak_mpi.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
