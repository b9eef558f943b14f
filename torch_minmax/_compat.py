"""Keeps the old names of moved modules and classes, since stored pickles refer to them."""

import importlib
import sys

from . import averaging
from ._observers.means import Mean

_MOVED = {
    "_engine.means": "_observers.means",
    "_observers.snapshot": "_interop.snapshot",
    "optim._auto": "solver._optimizer",
    "optim._auto.optimizer": "solver._optimizer",
}

for _old, _new in _MOVED.items():
    sys.modules[f"{__package__}.{_old}"] = importlib.import_module(f"{__package__}.{_new}")

vars(averaging)["_Mean"] = Mean
