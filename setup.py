"""Builds the kernels in cython/ as mak_mpi._kernels.*; everything else is in pyproject.toml."""

import os
import platform
import shutil
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

# These are compiled once per instruction set; mak_mpi._kernels chooses between the builds at run time.
VECTORISED = {"cells", "deposit", "ordering"}
INSTRUCTION_SETS = {"portable": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    INSTRUCTION_SETS["avx2"] = ["-mavx2", "-mfma", "-mbmi", "-mbmi2", "-mpopcnt"]
    INSTRUCTION_SETS["avx512"] = [*INSTRUCTION_SETS["avx2"], "-mavx512f", "-mavx512dq", "-mavx512bw", "-mavx512vl"]
C_SOURCES = {"cells": ["walk_single.c", "walk_double.c"]}

DECLARATIONS = Path("build/declarations")
INCLUDE_PATH = ["cython", str(DECLARATIONS)]
CHECKED = os.environ.get("MAK_MPI_BOUNDSCHECK") == "1"
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": CHECKED,
    "initializedcheck": CHECKED,
    "wraparound": False,
    "cdivision": True,
}


def stage_declarations(source: Path) -> None:
    """Cython finds a module's .pxd by the module's full name, so it needs a copy in a tree of that shape."""
    package = DECLARATIONS / "mak_mpi" / "_kernels"
    package.mkdir(parents=True, exist_ok=True)
    for folder in (package, package.parent):
        (folder / "__init__.py").touch()
    if source.with_suffix(".pxd").exists():
        shutil.copy2(source.with_suffix(".pxd"), package)


def own_copies(names: list[str], folder: Path) -> list[str]:
    """Objects are named after their sources, so each instruction set needs its own."""
    folder.mkdir(parents=True, exist_ok=True)
    return [str(shutil.copy2(Path("cython", name), folder)) for name in names]


def kernel(source: Path, package: str, flags: list[str]) -> list[Extension]:
    extension = Extension(
        f"{package}.{source.stem}",
        [str(source), *own_copies(C_SOURCES.get(source.stem, []), Path("build", package))],
        include_dirs=["cython"],
        depends=[str(header) for header in Path("cython").glob("*.h")],
        extra_compile_args=["-O3", "-g0", "-fno-math-errno", *flags],
    )
    return cythonize(extension, build_dir=f"build/{package}", include_path=INCLUDE_PATH, compiler_directives=DIRECTIVES)


def kernels() -> list[Extension]:
    extensions = []
    sources = sorted(Path("cython").glob("*.pyx"))
    for source in sources:
        stage_declarations(source)
    for source in sources:
        if source.stem in VECTORISED:
            for name, flags in INSTRUCTION_SETS.items():
                extensions += kernel(source, f"mak_mpi._kernels.{name}", flags)
        else:
            extensions += kernel(source, "mak_mpi._kernels", [])
    return extensions


setup(ext_modules=kernels(), options={"build_ext": {"parallel": min(os.cpu_count() or 1, 8)}})
