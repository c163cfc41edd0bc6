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


def translated(source: Path) -> Path:
    """The C file, which serves every instruction set."""
    module = Extension(f"mak_mpi._kernels.{source.stem}", [str(source)])
    (module,) = cythonize(module, build_dir="build", include_path=INCLUDE_PATH, compiler_directives=DIRECTIVES)
    return Path(module.sources[0])


def kernel(package: str, sources: list[Path], flags: list[str]) -> Extension:
    """Objects are named after their sources, so each package compiles its own copies."""
    folder = Path("build", package)
    folder.mkdir(parents=True, exist_ok=True)
    return Extension(
        f"{package}.{sources[0].stem}",
        [str(shutil.copy2(source, folder)) for source in sources],
        include_dirs=["cython"],
        depends=[str(header) for header in Path("cython").glob("*.h")],
        extra_compile_args=["-O3", "-g0", "-fno-math-errno", *flags],
    )


def kernels() -> list[Extension]:
    extensions = []
    modules = sorted(Path("cython").glob("*.pyx"))
    for module in modules:
        stage_declarations(module)
    for module in modules:
        sources = [translated(module), *(Path("cython", name) for name in C_SOURCES.get(module.stem, []))]
        if module.stem in VECTORISED:
            extensions += [
                kernel(f"mak_mpi._kernels.{name}", sources, flags) for name, flags in INSTRUCTION_SETS.items()
            ]
        else:
            extensions.append(kernel("mak_mpi._kernels", sources, []))
    return extensions


setup(ext_modules=kernels(), options={"build_ext": {"parallel": min(os.cpu_count() or 1, 8)}})
