"""What every example does before it starts: check its optional packages, and set up printing."""

import importlib.util
import sys

# The packages whose modules have another name.
PACKAGES = {"cooper": "cooper-optim", "PIL": "pillow", "sklearn": "scikit-learn"}


def install_command(extra: str) -> str:
    return f'pip install ".[{extra}]" in a clone of torch_minmax'


def require(*modules: str, extra: str = "examples") -> None:
    """Stop with the install command if a module is missing."""
    for stream in sys.stdout, sys.stderr:  # A log may lack the letters of a file's name.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    missing = [PACKAGES.get(name, name) for name in modules if not importlib.util.find_spec(name)]
    if missing:
        raise SystemExit(
            f"this program needs {', '.join(missing)}: run pip install {' '.join(missing)}, or "
            f"{install_command(extra)}"
        )
