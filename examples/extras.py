"""Lets the examples name the install command when an optional package is missing."""

import importlib.util


def require(*modules: str, extra: str = "examples") -> None:
    missing = [name for name in modules if importlib.util.find_spec(name) is None]
    if missing:
        raise SystemExit(
            f'this program needs {", ".join(missing)}: run pip install ".[{extra}]" in a clone of '
            "torch_minmax"
        )
