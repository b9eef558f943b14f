"""The parts of gan.py around its training loop: options, data, models, losses, metric, files."""

import importlib.util


def require(*modules: str) -> None:
    """Exit with the install command if an optional package is missing."""
    missing = [name for name in modules if importlib.util.find_spec(name) is None]
    if missing:
        raise SystemExit(
            f'this example needs {", ".join(missing)}: run pip install ".[examples]" in a clone '
            "of torch_minmax"
        )
