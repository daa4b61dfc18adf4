#!/bin/sh
# Print the path of a Python >= 3.12: $PYTHON if set, else one on PATH, else one that pyenv holds.
# Fail first on a machine that the wheels of DOLFINx do not run on, since pip would not say why.

libc=$(getconf GNU_LIBC_VERSION 2>/dev/null || echo "another C library")
oldest=$(printf '%s\n' "glibc 2.34" "$libc" | sort -V | head -n 1)
if [ "$(uname -sm)" != "Linux x86_64" ] || [ "$oldest" != "glibc 2.34" ]; then
    echo "The wheels of DOLFINx need Linux x86-64 with glibc 2.34 or newer," >&2
    echo "and this is $(uname -sm) with $libc. Use conda instead:" >&2
    echo "  conda env create -f environment.yml && conda activate slod && pip install --no-deps ." >&2
    exit 1
fi

# Succeeds, and prints the real interpreter behind a shim, if "$1" runs and is new enough.
usable() {
    "$1" -c 'import sys; sys.version_info >= (3, 12) or sys.exit(1); print(sys.executable)' \
        2>/dev/null
}

if [ -n "${PYTHON:-}" ]; then
    usable "$PYTHON" && exit 0
    echo "PYTHON=$PYTHON does not run, or is older than Python 3.12." >&2
    exit 1
fi

# The tested versions come first. A pyenv shim fails unless its version is selected, so pyenv's
# interpreters are tried by their own paths.
versions="${PYENV_ROOT:-$(pyenv root 2>/dev/null || echo "$HOME/.pyenv")}/versions"
for candidate in python3.12 python3.13 "$versions"/3.1[23]*/bin/python3 \
    python3 python "$versions"/*/bin/python3; do
    usable "$candidate" && exit 0
done

echo "dolfinx_slod needs Python 3.12 or newer, and there is none on PATH or in pyenv." >&2
echo "Install one (for example: pyenv install 3.12), or name it: make PYTHON=/path/to/python" >&2
exit 1
