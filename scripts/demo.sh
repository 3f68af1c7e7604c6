#!/bin/sh
# Set up .venv, then simulate a small study, fit it and score it. Arguments go to `rids demo`.
set -eu
start=$(pwd -P)
CDPATH='' cd -P "$(dirname "$0")/.."
. scripts/setup.sh
set_up
[ "$start" = "$PWD" ] || echo "Paths below start from $PWD." >&2
exec .venv/bin/python -m rids_torch demo "$@"
