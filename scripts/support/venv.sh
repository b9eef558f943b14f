# Sourced by run and test: ensure_venv EXTRA leaves the package and that extra in $VENV.
cd "$(dirname "${BASH_SOURCE[0]}")/../.."
VENV="${VENV:-.venv}"

ensure_venv() {
    [ -x "$VENV/bin/python" ] || "${PYTHON:-python3}" -m venv "$VENV"
    local stamp="$VENV/.installed-$1" wanted
    wanted="$PWD $(cksum <setup.cfg)"
    if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
        echo "Installing torch_minmax[$1] into $VENV; torch is a large download."
        "$VENV/bin/python" -m pip install --quiet --editable ".[$1]"
        echo "$wanted" >"$stamp"
    fi
}
