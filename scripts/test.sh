#!/bin/sh
# Set up .venv, then run the tests in parallel. RIDS_DATA adds the tests on public data.
#
# Arguments go to pytest and override the defaults below: -n 0 runs in one process, as --pdb and -s need.
# RIDS_TEST_PYTHON names an interpreter to use as it is, in place of .venv.
set -eu
. "$(dirname "$0")/setup.sh"
RIDS_DATA=$(absolute "${RIDS_DATA:-}")
python=$(absolute "${RIDS_TEST_PYTHON:-}")
CDPATH='' cd -P "$(dirname "$0")/.."
if [ -z "$python" ]; then
    set_up test
    python=.venv/bin/python
fi

# A worker for each core, up to 8: each one imports PyTorch and builds the shared fixtures again.
cores=$(OMP_NUM_THREADS='' nproc 2>/dev/null || getconf _NPROCESSORS_ONLN) # nproc would obey OMP_NUM_THREADS
workers=$((cores < 8 ? cores : 8))
# One thread for each worker: the tests' matrices are too small to gain from more.
export OMP_NUM_THREADS="${OMP_NUM_THREADS:-1}"
export OPENBLAS_NUM_THREADS="${OPENBLAS_NUM_THREADS:-1}" MKL_NUM_THREADS="${MKL_NUM_THREADS:-1}"
exec "$python" -m pytest --numprocesses "$workers" --dist worksteal "$@"
