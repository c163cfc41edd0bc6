#!/usr/bin/env bash
# Makes .venv with everything that mak_mpi needs. It takes MPI and PETSc from the first route that works:
#   existing  a Python that already imports mpi4py and petsc4py (cluster modules, conda)
#   apt       Debian's or Ubuntu's packages
#   pip       MPICH's wheel, and PETSc built from source
# PYTHON names the interpreter to try first; MAK_MPI_STACK=existing|apt|pip forces a route.
set -euo pipefail
cd "$(dirname "$0")"

PYTHON=${PYTHON:-python3}
APT_STACK=(build-essential python3-dev python3-venv python3-scipy python3-mpi4py python3-mpi4py-fft
           python3-petsc4py python3-petsc4py-real openmpi-bin)
APT_FOR_PIP=(build-essential libopenblas-dev libfftw3-dev)

say() { echo "bootstrap: $*" >&2; }
fail() { say "$@"; exit 1; }
imports() { "$1" -c "import $2" 2>/dev/null; }
has_apt() { command -v apt-get >/dev/null && command -v dpkg-query >/dev/null; }

apt_install() {
    local missing=() package
    for package in "$@"; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    [ "$(id -u)" = 0 ] || fail "system packages are missing. Run
    sudo apt-get update && sudo apt-get install ${missing[*]}
and then make again. Without root, load or conda-install mpi4py and petsc4py first: see docs/installing.md."
    say "installing ${missing[*]}"
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

site_packages() { .venv/bin/python -c 'import sysconfig; print(sysconfig.get_path("purelib"))'; }

use_existing() {
    "$PYTHON" -m venv --clear --system-site-packages .venv
    # A venv does not inherit from another venv, nor from a PYTHONPATH that is later unloaded.
    "$PYTHON" - >"$(site_packages)/mpi_stack.pth" <<'PY'
import pathlib, mpi4py, numpy, petsc4py
print(*{str(pathlib.Path(module.__file__).parents[1]) for module in (mpi4py, numpy, petsc4py)}, sep="\n")
PY
    imports .venv/bin/python mpi4py_fft || { has_apt && [ "$(id -u)" = 0 ] && apt_install libfftw3-dev; } ||
        say "mpi4py-fft will be built from source: it needs FFTW (load its module, or set FFTW_ROOT)"
}

use_apt() {
    apt_install "${APT_STACK[@]}"
    /usr/bin/python3 -m venv --clear --system-site-packages .venv
    # Debian keeps petsc4py beside each PETSc build, outside Python's path.
    dpkg-query -W -f '${Package}\n' 'python3-petsc4py-real*' | xargs dpkg -L 2>/dev/null |
        sed -n 's|/petsc4py/__init__.py$||p' | sort -V | tail -n 1 >"$(site_packages)/petsc4py_real.pth" || true
}

use_pip() {
    if has_apt; then apt_install "${APT_FOR_PIP[@]}"; else say "needs a C compiler, BLAS, LAPACK and FFTW"; fi
    "$PYTHON" -m venv --clear .venv
    say "building PETSc from source, which takes 10 to 30 minutes"
    export PATH="$PWD/.venv/bin:$PATH"
    export PETSC_CONFIGURE_OPTIONS=${PETSC_CONFIGURE_OPTIONS:-"--with-fc=0 --with-cxx=0 --with-debugging=0 \
--with-x=0 --with-cudac=0 --COPTFLAGS=-O3"}
    command -v mpicc >/dev/null || pip install -q mpich
    pip install -q numpy mpi4py petsc petsc4py
}

choose_route() {
    if imports "$PYTHON" "mpi4py, petsc4py.PETSc"; then echo existing
    elif has_apt; then echo apt
    else echo pip
    fi
}

# Open MPI refuses root (containers, CI) and more ranks than cores (laptops) unless it is told otherwise.
relax_open_mpi() {
    cat >>.venv/bin/activate <<'SH'
if [ "$(id -u)" = 0 ]; then export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1; fi
export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
SH
}

if ! imports .venv/bin/python "mpi4py, petsc4py.PETSc"; then
    route=${MAK_MPI_STACK:-$(choose_route)}
    case $route in existing | apt | pip) ;; *) fail "MAK_MPI_STACK must be existing, apt or pip, not '$route'" ;; esac
    say "MPI and PETSc: $route"
    "use_$route"
    relax_open_mpi
    imports .venv/bin/python "mpi4py, petsc4py.PETSc" || fail "petsc4py does not import: see docs/installing.md"
fi

# petsc4py and mpi4py-fft were compiled against this NumPy, so pip must leave it alone, now and later.
.venv/bin/python -c 'import numpy; print(f"numpy=={numpy.__version__}")' >.venv/constraints.txt
# Later pyarrows refuse NumPy 1 when they load, but do not tell pip.
if grep -q '^numpy==1\.' .venv/constraints.txt; then echo 'pyarrow<26' >>.venv/constraints.txt; fi
printf '[install]\nconstraint = %s\n' "$PWD/.venv/constraints.txt" >.venv/pip.conf
# The test on several hosts runs only for root, and makes them with this.
if has_apt && [ "$(id -u)" = 0 ]; then apt_install iproute2; fi
say "installing mak_mpi and its Python dependencies"
.venv/bin/python -m pip install -q -e ".[dev]"
