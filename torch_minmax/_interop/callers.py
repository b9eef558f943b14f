"""Finds the object that drives an optimizer without telling it.

A scaler or a wrapper is on the call stack while it does so. Looking there takes microseconds and,
unlike a search of the heap, cannot miss it.
"""

import sys
from types import FrameType


def nearest(*modules: str) -> FrameType | None:
    """The innermost running method of a module whose name ends with one of these.

    Read the locals of no other frame: before Python 3.13 that keeps them alive until it returns.
    """
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        is_method = frame.f_code.co_argcount and "self" in frame.f_code.co_varnames
        if is_method and str(frame.f_globals.get("__name__")).endswith(modules):
            return frame
        frame = frame.f_back
    return None


def owner(module: str) -> object:
    """The `self` of that method, or None."""
    frame = nearest(module)
    return frame and frame.f_locals.get("self")
