#!/bin/sh
# Run the tests on other versions of the dependencies than those of scripts/tested-versions.txt.
#
#   scripts/test-versions.sh oldest    the floor of every range in pyproject.toml; needs PYTHON to be 3.11 or 3.12
#   scripts/test-versions.sh newest    the latest that the ranges allow on PYTHON, as a new user gets them
#   scripts/test-versions.sh pandas3   .venv, with pandas 3 and the anndata that pip pairs it with on Python 3.11
#
# Further arguments go to scripts/test.sh. The packages go to build/versions/, or to the folder that RIDS_VENV names.
# The first two bring a PyTorch of their own, which takes several GB on Linux; the third takes seconds.
set -eu
case "${1:-}" in
    oldest | newest | pandas3) versions=$1 && shift ;;
    *) echo "usage: $0 oldest|newest|pandas3 [arguments of pytest]" >&2 && exit 2 ;;
esac
. "$(dirname "$0")/setup.sh"
RIDS_DATA=$(absolute "${RIDS_DATA:-}")
folder=$(absolute "${RIDS_VENV:-}")
CDPATH='' cd -P "$(dirname "$0")/.."
folder=${folder:-$PWD/build/versions/$versions}
python=$folder/bin/python

# A line for each library that the package runs on, such as numpy>=2.0,<3.
ranges() {
    "$python" - <<'END'
import tomllib

with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
print(*project["dependencies"], *project["optional-dependencies"]["h5ad"], sep="\n")
END
}

install() {
    "$python" -m pip install --quiet --disable-pip-version-check "$@"
}

if [ "$versions" = pandas3 ]; then
    set_up test
    python=.venv/bin/python
    install --upgrade --no-deps --target "$folder" 'pandas==3.*' anndata==0.12.6
    export PYTHONPATH="$folder"
else
    if [ ! -x "$python" ]; then
        base=$(find_python)
        "$base" -m venv "$folder"
    fi
    if [ "$versions" = oldest ]; then
        ranges | sed 's/>=/==/' >"$folder/wanted.txt"
    else
        ranges >"$folder/wanted.txt"
    fi
    install --upgrade --requirement "$folder/wanted.txt" --editable '.[test]'
fi

names=$(ranges | sed 's/[<>=].*//' | paste -s -d '|' -)
"$python" --version
"$python" -m pip list --disable-pip-version-check --format freeze | grep -iE "^($names)==" | paste -s -d ' ' -
RIDS_TEST_PYTHON=$python exec scripts/test.sh "$@"
