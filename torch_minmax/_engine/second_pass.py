"""Notices if the gradient from before `extrapolation()` is still in `.grad` at `step()`.

That happens if the loop does not clear the gradients, or has no second backward pass. A loop makes
such a mistake every time, so one parameter is watched, in an optimizer's first iteration only.
It is not an error, because a write through `.data` or by a CUDA graph cannot be seen.
"""

import weakref
from collections.abc import Iterable

from torch import Tensor
from torch.utils.hooks import RemovableHandle

from .._interop.callers import warn_caller


class SecondPassWatch:
    """Follows one parameter's gradient by its identity and its version counter."""

    def __init__(self) -> None:
        self._hook: RemovableHandle | None = None
        self._has_started = self._was_added_to = False

    def start(self, params: Iterable[Tensor]) -> None:
        """Watch the first parameter that has a gradient from autograd, unless one was watched."""
        for param in () if self._has_started else params:
            if param.requires_grad and param.grad is not None and not param.grad.is_inference():
                self._param, self._gradient = weakref.ref(param), weakref.ref(param.grad)
                self._version, self._has_started = param.grad._version, True
                self._hook = param.register_post_accumulate_grad_hook(self._after_backward)
                return

    def _writes(self) -> int | None:
        """Return how often the first gradient was written to, or None if it has left `.grad`."""
        param, gradient = self._param(), self._gradient()
        if param is None or gradient is None or param.grad is not gradient:
            return None
        return int(gradient._version - self._version)

    def _after_backward(self, _: Tensor) -> None:
        # A gradient that was zeroed in place has been written to twice by now.
        self._was_added_to |= self._writes() == 1

    def finish(self, method: str) -> None:
        """Stop watching, and warn if the step is about to use the first gradient."""
        if self._hook is None:
            return
        self._hook.remove()
        self._hook = None
        if self._was_added_to:
            warn_caller(
                f"{method} steps along the sum of both gradients, because the first was not "
                "cleared; call zero_grad() after extrapolation()"
            )
        elif self._writes() == 0:
            warn_caller(
                f"{method} found the first gradient still in .grad, which makes this a plain step; "
                "after extrapolation(), call zero_grad() and run the same batch again"
            )
