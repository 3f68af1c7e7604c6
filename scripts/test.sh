#!/bin/sh
# Set up .venv, then run the tests. Arguments go to pytest. RIDS_DATA adds the tests on public data.
set -eu
. "$(dirname "$0")/setup.sh"
RIDS_DATA=$(absolute "${RIDS_DATA:-}")
CDPATH='' cd -P "$(dirname "$0")/.."
set_up test
exec .venv/bin/python -m pytest "$@"
