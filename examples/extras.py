"""What every example does before it starts: check its optional packages, and set up printing."""

import importlib.util
import sys


def install_command(extra: str) -> str:
    return f'pip install "torch_minmax[{extra}]", or pip install ".[{extra}]" in a clone'


def require(*modules: str, extra: str = "examples") -> None:
    """Stop with the install command if a module is missing."""
    for stream in sys.stdout, sys.stderr:  # A log may lack the letters of a file's name.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    missing = [name for name in modules if importlib.util.find_spec(name) is None]
    if missing:
        raise SystemExit(f"this program needs {', '.join(missing)}: run {install_command(extra)}")
