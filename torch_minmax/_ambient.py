"""Keeps the caller's autocast, inference mode and autograd out of the package's arithmetic.

The default device and dtype stay, since a user's prox may rely on them: our own code names both
wherever it makes a tensor.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

_DEVICES = ("cpu", "cuda", "mps", "xpu")


class Neutral:
    """A context without them. It is a class because each step enters it.

    `written` gives the tensors that will be changed. If one was made in inference mode, it can only
    be changed there, so that mode stays.
    """

    __slots__ = ("_casts", "_grad", "_left", "_wanted", "_written")

    def __init__(self, written: Callable[[], Iterable[Tensor]] = tuple, grad: bool = False) -> None:
        self._written, self._wanted = written, grad

    def __enter__(self) -> "Neutral":
        self._grad, self._left = torch.is_grad_enabled(), None
        self._casts = list(filter(torch.is_autocast_enabled, _DEVICES))
        for device in self._casts:
            torch.set_autocast_enabled(device, False)
        if torch.is_inference_mode_enabled() and not any(map(_is_inference, self._written())):
            self._left = torch.inference_mode(False)
            self._left.__enter__()
        torch.set_grad_enabled(self._wanted)
        return self

    def __exit__(self, *_: object) -> None:
        if self._left is not None:
            self._left.__exit__(None, None, None)
        for device in self._casts:
            torch.set_autocast_enabled(device, True)
        torch.set_grad_enabled(self._grad)

    @contextmanager
    def paused(self) -> Iterator[None]:
        """The caller's settings again, for its closure."""
        self.__exit__()
        try:
            yield
        finally:
            self.__enter__()


def without_autocast(tensor: Tensor) -> "torch.autocast | nullcontext[None]":
    """For a function that autograd and the compiler may go through."""
    device = tensor.device.type
    active = device in _DEVICES and torch.is_autocast_enabled(device)
    return torch.autocast(device, enabled=False) if active else nullcontext()


def _is_inference(tensor: Tensor) -> bool:
    return not is_lazy(tensor) and tensor.is_inference()
