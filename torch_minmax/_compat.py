"""Keeps the old names of modules that have moved, since stored pickles refer to them."""

import importlib
import sys

_MOVED = {
    "_engine.means": "_observers.means",
    "_observers.snapshot": "_interop.snapshot",
}

for _old, _new in _MOVED.items():
    sys.modules[f"{__package__}.{_old}"] = importlib.import_module(f"{__package__}.{_new}")
