#!/usr/bin/env bash
# Fills .venv, a step at a time. The Makefile calls it, and a step that was interrupted can be run again.
#   ./bootstrap.sh stack             MPI, PETSc and Cython
#   ./bootstrap.sh package [EXTRAS]  mak_mpi, editable and without its kernels, and its Python dependencies
#   ./bootstrap.sh kernels BUILDS    the kernels, for the native instruction set or for all
# MPI and PETSc come from the first route that works:
#   existing  a Python that already imports mpi4py and petsc4py (cluster modules, conda)
#   apt       Debian's or Ubuntu's packages
#   pip       PETSc built from source, on the machine's MPI or on MPICH's wheel
# PYTHON names the interpreter to try first; MAK_MPI_STACK=existing|apt|pip forces a route.
set -euo pipefail
cd "$(dirname "$0")"

PYTHON=${PYTHON:-python3}
APT_STACK=(build-essential python3-dev python3-venv python3-scipy python3-mpi4py python3-mpi4py-fft
           python3-petsc4py python3-petsc4py-real openmpi-bin)
APT_FOR_PIP=(build-essential libopenblas-dev libfftw3-dev)
PETSC_OPTIONS_BY_DEFAULT="--with-fc=0 --with-cxx=0 --with-debugging=0 --with-x=0 --with-cudac=0 --COPTFLAGS=-O2"

say() { echo "make: $*" >&2; }
fail() { say "$@"; exit 1; }
imports() { "$1" -c "import $2" 2>/dev/null; }
has_apt() { command -v apt-get >/dev/null && command -v dpkg-query >/dev/null; }
can_apt() { has_apt && [ "$(id -u)" = 0 ]; }
site_packages() { .venv/bin/python -c 'import sysconfig; print(sysconfig.get_path("purelib"))'; }

pip_install() {
    # pip takes a package that it was cut off in for installed. It writes INSTALLER when all files are in place.
    local folder record
    folder=$(site_packages)
    for record in "$folder"/*.dist-info; do [ -e "$record/INSTALLER" ] || rm -rf "$record"; done
    .venv/bin/python -m pip install -q "$@"
}

apt_install() {
    local missing=() package
    for package in "$@"; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    can_apt || fail "system packages are missing. Run
    sudo apt-get update && sudo apt-get install ${missing[*]}
and then make again. Without root, load or conda-install mpi4py and petsc4py first: see docs/installing.md."
    say "installing ${missing[*]} (up to 3 minutes)"
    export DEBIAN_FRONTEND=noninteractive
    # After an interrupted install apt refuses to run before this, which cannot finish what is only partly unpacked.
    dpkg --configure --pending >/dev/null 2>&1 || true
    apt-get update -qq
    local install=(apt-get install -y -qq --no-install-recommends) partly_unpacked
    if [ -n "$(dpkg --audit)" ]; then
        mapfile -t partly_unpacked < <(dpkg-query -W -f '${db:Status-Eflag} ${binary:Package}\n' | sed -n 's/^reinstreq //p')
        "${install[@]}" --fix-broken --no-remove --reinstall "${partly_unpacked[@]}" >/dev/null
    fi
    "${install[@]}" "${missing[@]}" >/dev/null
}

# Debian's openmpi-bin has an mpicc but no mpi.h, so finding one proves nothing.
has_working_mpi() {
    command -v mpirun >/dev/null &&
        echo '#include <mpi.h>
int main(void) { return MPI_Init(0, 0); }' | mpicc -x c - -o .venv/mpi-probe 2>/dev/null &&
        rm .venv/mpi-probe
}

use_existing() {
    imports "$PYTHON" "mpi4py, petsc4py.PETSc" ||
        fail "$PYTHON does not import mpi4py and petsc4py. Load them first, or set PYTHON to one that does."
    "$PYTHON" -m venv --clear --system-site-packages .venv
    # A venv does not inherit from another venv, nor from a PYTHONPATH that is later unloaded.
    "$PYTHON" - >"$(site_packages)/mpi_stack.pth" <<'PY'
import pathlib, mpi4py, numpy, petsc4py
print(*{str(pathlib.Path(module.__file__).parents[1]) for module in (mpi4py, numpy, petsc4py)}, sep="\n")
PY
    # An MPI that came with that Python has its launcher there, and another one on the path would not match it.
    local launcher
    launcher=$("$PYTHON" -c 'import sys; print(sys.prefix)')/bin/mpirun
    if [ -x "$launcher" ] && [ "$launcher" != /usr/bin/mpirun ]; then
        printf '#!/bin/sh\nexec %q "$@"\n' "$launcher" >.venv/bin/mpirun
        chmod +x .venv/bin/mpirun
    fi
    imports .venv/bin/python mpi4py_fft || { can_apt && apt_install libfftw3-dev; } ||
        say "mpi4py-fft will be built from source: it needs FFTW (load its module, or set FFTW_ROOT)"
}

use_apt() {
    has_apt || fail "this machine has no apt. Choose MAK_MPI_STACK=existing or pip."
    apt_install "${APT_STACK[@]}"
    /usr/bin/python3 -m venv --clear --system-site-packages .venv
    # Debian keeps petsc4py beside each PETSc build, outside Python's path.
    dpkg-query -W -f '${Package}\n' 'python3-petsc4py-real*' | xargs dpkg -L 2>/dev/null |
        sed -n 's|/petsc4py/__init__.py$||p' | sort -V | tail -n 1 >"$(site_packages)/petsc4py_real.pth" || true
}

use_pip() {
    if has_apt; then apt_install "${APT_FOR_PIP[@]}"; else say "needs a C compiler, BLAS, LAPACK and FFTW"; fi
    # What an interrupted set-up has built is kept.
    [ -e .venv/on-pip-route ] || "$PYTHON" -m venv --clear .venv
    touch .venv/on-pip-route
    export PATH="$PWD/.venv/bin:$PATH"
    export PETSC_CONFIGURE_OPTIONS=${PETSC_CONFIGURE_OPTIONS:-$PETSC_OPTIONS_BY_DEFAULT}
    pip_install --upgrade numpy Cython setuptools wheel
    # These wheels belong to one MPI, so none may come from pip's cache or go into it.
    if has_working_mpi; then
        say "building mpi4py with $(command -v mpicc) (2 minutes)"
        pip_install --no-cache-dir --no-binary mpi4py mpi4py
    else
        say "no mpicc here compiles an MPI program, so MPICH comes from its wheel"
        pip_install mpich mpi4py
        has_working_mpi || fail "MPICH's mpicc does not compile a program either. Install a C compiler."
    fi
    say "building PETSc and petsc4py from source (10 to 30 minutes)"
    pip_install --no-cache-dir petsc
    pip_install --no-cache-dir --no-build-isolation petsc4py  # isolated, it would build PETSc again
}

choose_route() {
    if [ -e .venv/on-pip-route ]; then echo pip
    elif imports "$PYTHON" "mpi4py, petsc4py.PETSc"; then echo existing
    elif has_apt; then echo apt
    else echo pip
    fi
}

# Open MPI refuses root (containers, CI) and more ranks than cores (laptops) unless it is told otherwise.
relax_open_mpi() {
    grep -q OMPI_ALLOW_RUN_AS_ROOT .venv/bin/activate || cat >>.venv/bin/activate <<'SH'
if [ "$(id -u)" = 0 ]; then export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1; fi
export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
SH
}

# petsc4py and mpi4py-fft were compiled against this NumPy, so pip must leave it alone, now and later.
pin_numpy() {
    local version cache
    version=$(.venv/bin/python -c 'import numpy; print(numpy.__version__)')
    echo "numpy==$version" >.venv/constraints.txt
    # Later pyarrows refuse NumPy 1 when they load, but do not tell pip.
    if [[ $version == 1.* ]]; then echo 'pyarrow<26' >>.venv/constraints.txt; fi
    # pip reuses a wheel that it has built, whatever NumPy that was for. So each NumPy gets a cache of its own.
    cache=${PIP_CACHE_DIR:-${XDG_CACHE_HOME:-$HOME/.cache}/pip}/mak_mpi-numpy-$version
    printf '[global]\ncache-dir = %s\n[install]\nconstraint = %s\n' "$cache" "$PWD/.venv/constraints.txt" >.venv/pip.conf
}

stack() {
    # pip.conf is written last, so a .venv without it is unfinished.
    if [ ! -e .venv/pip.conf ] || ! imports .venv/bin/python "mpi4py, petsc4py.PETSc"; then
        local route=${MAK_MPI_STACK:-$(choose_route)}
        case $route in existing | apt | pip) ;; *) fail "MAK_MPI_STACK must be existing, apt or pip, not '$route'" ;; esac
        say "making .venv, with MPI and PETSc by the route '$route'"
        rm -rf .venv/pip.conf build  # the kernels there may be for another Python
        "use_$route"
        imports .venv/bin/python "mpi4py, petsc4py.PETSc" || fail "petsc4py does not import: see docs/installing.md"
    fi
    relax_open_mpi
    pin_numpy
    unset PIP_CACHE_DIR  # it would beat pip.conf
    pip_install "Cython>=3.1" "setuptools>=64" wheel "pip>=22.1"
}

package() {
    local extras=${1:-}
    say "installing the Python packages${extras:+ for $extras} (up to a minute or two)"
    unset PIP_CACHE_DIR
    # The compat mode puts the checkout on Python's path, where editors and type checkers find it too.
    MAK_MPI_BUILDS=none pip_install --no-build-isolation --config-settings editable_mode=compat -e ".${extras:+[$extras]}"
    # The test on several hosts runs only for root, and makes them with this.
    if [[ $extras == *dev* ]] && can_apt; then apt_install iproute2; fi
}

kernels() {
    say "compiling the kernels (instruction sets: $1; about a minute on two cores)"
    # A build that was killed may have left a cut-off file that looks up to date.
    if [ -e build/unfinished ]; then rm -rf build; fi
    mkdir -p build
    touch build/unfinished
    # Those for other processors would go stale.
    find mak_mpi -name '*.so' -delete
    rm -f .venv/built-*
    local status=0
    MAK_MPI_BUILDS=$1 .venv/bin/python -W ignore setup.py -q build_ext --inplace || status=$?
    if [ $status -le 1 ]; then rm build/unfinished; fi
    return $status
}

case ${1:-} in
    stack | package | kernels) "$@" ;;
    "") make setup ;;
    *) fail "usage: ./bootstrap.sh stack | package [EXTRAS] | kernels BUILDS. 'make setup' runs every step." ;;
esac
