# Sourced by the other scripts: moves to the top of the repository and defines their set-up.
cd "$(dirname "${BASH_SOURCE[0]}")/.."

# Downloads fail now and then.
retry() { "$@" || { sleep 10 && "$@"; } || { sleep 30 && "$@"; }; }

# Debian's packages, as root or through sudo. Fails on other systems.
install_system_packages() {
    command -v apt-get >/dev/null || return 1
    local missing=() sudo=() package
    for package in "$@"; do
        [[ $(dpkg-query -W -f '${Status}' "$package" 2>/dev/null) == *"ok installed" ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    echo "Installing ${missing[*]}"
    ((EUID == 0)) || sudo=(sudo)
    local apt=("${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
    # One source that is out of reach fails the update, though the others may have all that is wanted.
    retry "${apt[@]}" update || true
    retry "${apt[@]}" install -y --no-install-recommends "${missing[@]}" >/dev/null
}

find_python() {
    local python
    for python in ${PYTHON:+"$PYTHON"} python3 python3.{12,11,10,9,8}; do
        if "$python" -c 'import sys; sys.exit(not (3, 8) <= sys.version_info[:2] <= (3, 12))' 2>/dev/null; then
            echo "$python"
            return
        fi
    done
    echo "Scipion needs Python 3.8 to 3.12, and none is on PATH. Name one in PYTHON." >&2
    return 1
}

# Makes and activates .venv, with the project and the extras given as "[a,b]" or "".
install_project() {
    if [[ ! -x .venv/bin/pip ]]; then
        local python
        python=$(find_python)
        "$python" -c 'import ensurepip' 2>/dev/null || install_system_packages python3-venv
        "$python" -m venv --clear .venv
    fi
    source .venv/bin/activate
    local stamp=".venv/installed$1"
    if ! cmp -s pyproject.toml "$stamp"; then
        echo "Installing the project into .venv; the first time takes a few minutes"
        # uv is several times faster, but it does not read pip's settings for a mirror.
        { python -m pip install --quiet uv && uv pip install --quiet --compile-bytecode --editable ".$1"; } ||
            retry python -m pip install --quiet --editable ".$1"
        cp pyproject.toml "$stamp"
    fi
}
