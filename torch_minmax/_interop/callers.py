"""Searches the call stack for an object that calls the optimizer without passing itself in.

A `GradScaler` or a wrapper is on the stack while it calls `step`, and the search takes
microseconds. This is the only file that reads stack frames.
"""

import gc
import sys
import warnings
from types import FrameType
from typing import Any, NamedTuple


class Caller(NamedTuple):
    module: str
    function: str
    variables: dict[str, Any]


def find(*modules: str) -> Caller | None:
    """Return the innermost running method of a module whose name ends with one of these.

    The locals of other frames must not be read: before Python 3.13, that keeps them alive.
    """
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        is_method = frame.f_code.co_argcount and "self" in frame.f_code.co_varnames
        if is_method and str(frame.f_globals.get("__name__")).endswith(modules):
            return Caller(frame.f_globals["__name__"], frame.f_code.co_name, frame.f_locals)
        frame = frame.f_back
    return None


def running_step_hooks() -> list[object]:
    """Return the step hooks that torch is calling in this thread."""
    hooks, callee = [], sys._getframe()
    while (frame := callee.f_back) is not None:
        if frame.f_globals.get("__name__") == "torch.optim.optimizer" and (
            "post_hook" in frame.f_code.co_varnames
        ):
            variables = frame.f_locals
            if callee.f_code is not getattr(variables.get("func"), "__code__", None):
                hooks.append(variables.get("post_hook" if "out" in variables else "pre_hook"))
        callee = frame
    return hooks


def instances_of(kind: type) -> list[Any]:
    """Return the living instances of a class and its subclasses, for one that is not on the stack.

    This searches the heap, which takes tens of milliseconds.
    """
    kinds = [kind]
    for each in kinds:
        kinds += each.__subclasses__()
    return [each for each in gc.get_referrers(*kinds) if issubclass(type(each), kind)]


def owner(module: str) -> object:
    """Return the `self` of the innermost running method of this module, or None."""
    caller = find(module)
    return caller and caller.variables.get("self")


def warn_caller(message: str) -> None:
    """Give a `RuntimeWarning` that points at the user's line, however deep the call is."""
    frame: FrameType | None = sys._getframe()
    level, inner = 1, ("torch_minmax", "torch", "contextlib", "copy")
    while frame is not None and str(frame.f_globals.get("__name__")).partition(".")[0] in inner:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)
