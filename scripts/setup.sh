# Sourced by the other scripts. set_up is called from the root of the checkout.

# absolute PATH: the same place, whatever the current folder becomes. An empty PATH stays empty.
absolute() {
    case "$1" in
        /* | '') echo "$1" ;;
        *) echo "$PWD/$1" ;;
    esac
}

find_python() {
    for candidate in ${PYTHON:+"$PYTHON"} python3 python3.13 python3.12 python3.11 python; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "Python 3.11 or later is needed; install it, or name it in PYTHON." >&2
    return 1
}

# set_up [EXTRA]: make .venv and install the tested versions, unless nothing has changed since the last time.
set_up() {
    stamp=".venv/installed-${1:-core}"
    wanted="$(pwd -P) $(cat pyproject.toml scripts/tested-versions.txt | cksum)"
    if [ -x .venv/bin/python ] && [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ]; then
        return
    fi
    echo "Installing into $PWD/.venv; the first time takes a few minutes." >&2
    if ! .venv/bin/python -m pip --version >/dev/null 2>&1; then
        python=$(find_python)
        "$python" -m venv .venv
    fi
    # PyTorch comes first and by its exact version, so that no other package's range picks a different build.
    install_tested "$(grep '^torch==' scripts/tested-versions.txt)"
    install_tested --editable ".${1:+[$1]}"
    echo "$wanted" >"$stamp"
}

install_tested() {
    .venv/bin/python -m pip install --quiet --disable-pip-version-check --constraint scripts/tested-versions.txt "$@" >&2
}
