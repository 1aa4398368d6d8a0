# Sourced by the other scripts. BICHEA_VENV and PYTHON choose the environment and the interpreter.
ROOT="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"

# Creates the environment, installs the project with the given extra, and puts it on the PATH.
prepare_environment() {
    local venv="${BICHEA_VENV:-$ROOT/.venv}" python="${PYTHON:-python3}" wanted
    wanted="$ROOT $(cat "$ROOT/pyproject.toml" "$ROOT/constraints.txt" | cksum)"
    if [[ "$(cat "$venv/installed-$1" 2>/dev/null)" != "$wanted" ]]; then
        if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
            echo "Python 3.11 or newer is needed. Name one with PYTHON=/path/to/python." >&2
            exit 2
        fi
        echo "Installing into $venv; the first time takes a few minutes." >&2
        [[ -x "$venv/bin/pip" ]] || "$python" -m venv "$venv"
        (cd "$ROOT" && "$venv/bin/pip" install --quiet --no-compile --constraint constraints.txt --editable ".[$1]") >&2
        echo "$wanted" >"$venv/installed-$1"
    fi
    PATH="$(cd "$venv/bin" && pwd):$PATH"
}
