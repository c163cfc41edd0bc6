"""Builds the kernels in cython/ as mak_mpi._kernels.*; everything else is in pyproject.toml.

A module is named after its .pyx file alone, whichever folder of cython/ holds it.

MAK_MPI_BUILDS chooses the instruction sets: all (the default), native (the fastest that this processor runs) or none.
"""

import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

PACKAGE = "mak_mpi._kernels"
# These are compiled once per instruction set; mak_mpi._kernels chooses between the builds at run time.
VECTORISED = {"angles", "cells", "deposit", "ordering"}
INSTRUCTION_SETS = {"portable": []}  # slowest first
if platform.machine().lower() in ("x86_64", "amd64"):
    INSTRUCTION_SETS["avx2"] = ["-mavx2", "-mfma", "-mbmi", "-mbmi2", "-mpopcnt"]
    INSTRUCTION_SETS["avx512"] = [*INSTRUCTION_SETS["avx2"], "-mavx512f", "-mavx512dq", "-mavx512bw", "-mavx512vl"]
SOURCE_ROOT = Path("cython")
# A source names the headers and declarations of any of these folders without a path.
SOURCE_FOLDERS = [str(SOURCE_ROOT / name) for name in ("catalogs", "cells", "multigrid", "mesh")]
C_SOURCES = {
    "cells": ["cells/walk_single.c", "cells/walk_centred.c", "cells/walk_double.c"],
    "deposit": ["mesh/walk_solids.c", "mesh/pieces.c"],
}
# Cython's memoryview class is most of a small module's C, so all modules share one copy.
SHARED = f"{PACKAGE}.shared"

DECLARATIONS = Path("build/declarations")
INCLUDE_PATH = [*SOURCE_FOLDERS, str(DECLARATIONS)]
CHECKED = os.environ.get("MAK_MPI_BOUNDSCHECK") == "1"
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": CHECKED,
    "initializedcheck": CHECKED,
    "wraparound": False,
    "cdivision": True,
}
MOST_JOBS = 8
JOBS = min(os.cpu_count() or 1, MOST_JOBS)


def native_instruction_set() -> str:
    """The compiler defines __AVX2__ and the like for each flag that this processor supports."""
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC"))
    query = [*compiler, "-march=native", "-dM", "-E", "-x", "c", os.devnull]
    macros = subprocess.run(query, capture_output=True, text=True).stdout.split()
    fastest = "portable"
    for name, flags in INSTRUCTION_SETS.items():
        needed = [f"__{flag.removeprefix('-m').upper()}__" for flag in flags]
        if all(macro in macros for macro in needed):
            fastest = name
    return fastest


def stage_declarations(source: Path) -> None:
    """Cython finds a module's .pxd by the module's full name, so it needs a copy in a tree of that shape."""
    package = DECLARATIONS / "mak_mpi" / "_kernels"
    package.mkdir(parents=True, exist_ok=True)
    for folder in (package, package.parent):
        (folder / "__init__.py").touch()
    declarations = source.with_suffix(".pxd")
    if declarations.exists():
        shutil.copy2(declarations, package)


def translated_to_c() -> list[Path]:
    """Each module's C file, which serves every instruction set."""
    sources = sorted(SOURCE_ROOT.rglob("*.pyx"))
    for source in sources:
        stage_declarations(source)
    modules = [Extension(f"{PACKAGE}.{source.stem}", [str(source)]) for source in sources]
    modules.append(Extension(SHARED, ["build/cython/shared.c"]))
    modules = cythonize(
        modules,
        build_dir="build",
        include_path=INCLUDE_PATH,
        compiler_directives=DIRECTIVES,
        shared_utility_qualified_name=SHARED,
        nthreads=JOBS,
        quiet=True,
    )
    return [Path(module.sources[0]) for module in modules]


def extension_in(package: str, sources: list[Path], flags: list[str]) -> Extension:
    """Objects are named after their sources, so each package compiles its own copies."""
    folder = Path("build", package)
    folder.mkdir(parents=True, exist_ok=True)
    return Extension(
        f"{package}.{sources[0].stem}",
        [str(shutil.copy2(source, folder)) for source in sources],
        include_dirs=SOURCE_FOLDERS,
        depends=[str(header) for header in SOURCE_ROOT.rglob("*.h")],
        extra_compile_args=["-O3", "-g0", "-fno-math-errno", *flags],
    )


def kernels(builds: str) -> list[Extension]:
    if builds not in ("all", "native", "none"):
        raise SystemExit(f"MAK_MPI_BUILDS must be all, native or none, not '{builds}'")
    if builds == "none":
        return []
    names = list(INSTRUCTION_SETS) if builds == "all" else [native_instruction_set()]
    extensions = []
    for module in translated_to_c():
        plain_c = [SOURCE_ROOT / name for name in C_SOURCES.get(module.stem, [])]
        sources = [module, *plain_c]
        if module.stem in VECTORISED:
            extensions += [extension_in(f"{PACKAGE}.{name}", sources, INSTRUCTION_SETS[name]) for name in names]
        else:
            extensions.append(extension_in(PACKAGE, sources, []))
    return extensions


if __name__ == "__main__":  # Cython's workers may import this file
    chosen_builds = os.environ.get("MAK_MPI_BUILDS", "all")
    setup(ext_modules=kernels(chosen_builds), options={"build_ext": {"parallel": JOBS}})
