#!/bin/sh
# Set up .venv, then run the tests. Arguments go to pytest. RIDS_DATA adds the tests on public data (docs/data.md).
set -eu
case "${RIDS_DATA:-/}" in
    /*) ;;
    *) RIDS_DATA="$PWD/$RIDS_DATA" ;;
esac
CDPATH='' cd -P "$(dirname "$0")/.."
. scripts/setup.sh
set_up test
exec .venv/bin/python -m pytest "$@"
