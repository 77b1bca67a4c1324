#!/bin/sh
# Create .venv and install stqmle in it, with CHOLMOD if this machine can have it.
set -eu
cd "$(dirname "$0")/.."

# Without OpenBLAS, SuiteSparse falls back on the reference BLAS, which is several times slower.
PACKAGES="libsuitesparse-dev libopenblas-dev g++"

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo -n "$@"; fi
}

if command -v apt-get >/dev/null 2>&1; then
    if ! dpkg -s $PACKAGES >/dev/null 2>&1; then
        echo "Installing $PACKAGES"
        { as_root apt-get update -qq &&
            as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq $PACKAGES; } >/dev/null ||
            echo "They could not be installed."
    fi
elif command -v brew >/dev/null 2>&1; then
    if brew list suite-sparse >/dev/null 2>&1 || brew install suite-sparse; then
        SUITESPARSE_INCLUDE_DIR="$(brew --prefix suite-sparse)/include/suitesparse"
        SUITESPARSE_LIBRARY_DIR="$(brew --prefix suite-sparse)/lib"
        export SUITESPARSE_INCLUDE_DIR SUITESPARSE_LIBRARY_DIR
    fi
fi

[ -x .venv/bin/pip ] || "${PYTHON:-python3}" -m venv .venv
echo "Installing stqmle in .venv"
.venv/bin/pip install --quiet --editable .
with_cholmod() {
    .venv/bin/pip install --quiet --editable ".[cholmod]" "$@" >>.venv/cholmod.log 2>&1
}

# scikit-sparse 0.5 needs SuiteSparse 7.4, and pip tries no older release after a failed build.
: >.venv/cholmod.log
if ! with_cholmod && ! with_cholmod "scikit-sparse<0.5"; then
    cat <<END
scikit-sparse did not build (see .venv/cholmod.log), so SciPy's SuperLU is used: the same
answers, more slowly. For CHOLMOD, install SuiteSparse and a C++ compiler,
    Debian, Ubuntu:  sudo apt-get install $PACKAGES python3-dev
    Fedora:          sudo dnf install suitesparse-devel openblas-devel gcc-c++ python3-devel
    macOS:           brew install suite-sparse
and then run: sh scripts/setup.sh
END
fi
