# Sourced by the other scripts: makes .venv if need be, installs softloop and activates it.
# EXTRAS names the optional dependencies, PYTHON the interpreter.

root="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"
python="${PYTHON:-python3}"

if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
    echo "softloop needs Python 3.11 or later. Name one with PYTHON=python3.12." >&2
    exit 1
fi
if [[ ! -x "$root/.venv/bin/pip" ]] && ! "$python" -m venv "$root/.venv"; then
    echo "On Debian and Ubuntu, first run: sudo apt install python3-venv" >&2
    exit 1
fi
export PATH="$root/.venv/bin:$PATH"

stamp="$root/.venv/installed-${EXTRAS:-base}"
if [[ ! "$stamp" -nt "$root/pyproject.toml" || ! "$stamp" -nt "$root/constraints.txt" ]]; then
    echo "Installing into $root/.venv ..." >&2
    pip install --quiet --disable-pip-version-check --constraint "$root/constraints.txt" \
        --editable "$root${EXTRAS:+[$EXTRAS]}"
    touch "$stamp"
fi

# apt_install COMMAND PACKAGE: installs the package unless the command is there.
apt_install() {
    command -v "$1" >/dev/null && return
    local as_root=(env DEBIAN_FRONTEND=noninteractive)
    ((EUID == 0)) || as_root=(sudo "${as_root[@]}")
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" apt-get install -qq --no-install-recommends "$2"
}
