"""Shields the package's arithmetic from the caller's autocast, inference mode and autograd.

The default device and dtype are left alone, since a user's prox may rely on them. Our own code
names both wherever it creates a tensor.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.overrides import TorchFunctionMode

_DEVICES = ("cpu", "cuda", "mps", "xpu")
# With the public forms of these two, `Neutral` would take a tenth of a small step.
_set_grad_enabled: Callable[[bool], object] = getattr(
    torch._C, "_set_grad_enabled", torch.set_grad_enabled
)
_may_autocast: Callable[[], bool] = getattr(torch._C, "_is_any_autocast_enabled", lambda: True)


class Neutral:
    """A context that switches off autocast, inference mode and, unless `grad` is set, autograd.

    `written` returns the tensors that will be changed. If one of them was created in inference
    mode, that mode stays on, since the tensor can only be changed there.
    """

    __slots__ = ("_casts", "_grad", "_left", "_wanted", "_written")

    def __init__(self, written: Callable[[], Iterable[Tensor]] = tuple, grad: bool = False) -> None:
        self._written, self._wanted = written, grad

    def __enter__(self) -> "Neutral":
        self._grad, self._left = torch.is_grad_enabled(), None
        self._casts: list[str] = []
        if _may_autocast() or torch.is_autocast_enabled("mps"):  # The first test leaves out MPS.
            self._casts = list(filter(torch.is_autocast_enabled, _DEVICES))
        for device in self._casts:
            torch.set_autocast_enabled(device, False)
        if torch.is_inference_mode_enabled() and not any(map(_is_inference, self._written())):
            self._left = torch.inference_mode(False)
            self._left.__enter__()
        _set_grad_enabled(self._wanted)
        return self

    def __exit__(self, *_: object) -> None:
        if self._left is not None:
            self._left.__exit__(None, None, None)
        for device in self._casts:
            torch.set_autocast_enabled(device, True)
        _set_grad_enabled(self._grad)

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Restore the caller's settings for a while, as for a call of the caller's closure."""
        self.__exit__()
        try:
            yield
        finally:
            self.__enter__()


class CopyInferenceTensors(TorchFunctionMode):
    """A context in which autograd can go through tensors that were created in inference mode.

    Autograd refuses to save such a tensor, so each operation gets a copy of it.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def usable(value: Any) -> Any:
            if type(value) in (list, tuple):
                return type(value)(map(usable, value))
            return value.clone() if isinstance(value, Tensor) and _is_inference(value) else value

        return func(*usable(args), **{key: usable(each) for key, each in (kwargs or {}).items()})


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Keep float32 products and convolutions from being rounded to TF32 or bfloat16.

    The settings are global, so they are only touched if the caller or torch has lowered them.
    """
    backends: Any = torch.backends
    with ExitStack() as stack:
        has_own_settings = hasattr(backends, "fp32_precision")  # These came with torch 2.9.
        owners = [backends.cuda.matmul, backends.mkldnn.matmul] if has_own_settings else []
        if device.type == "cuda" and has_own_settings:
            owners.append(backends.cudnn.conv)
        elif device.type == "cuda" and backends.cudnn.allow_tf32:
            stack.callback(setattr, backends.cudnn, "allow_tf32", True)
            backends.cudnn.allow_tf32 = False
        lowered = [owner for owner in owners if owner.fp32_precision not in ("ieee", "none")]
        overall = "highest"
        with suppress(RuntimeError):  # It cannot be read once the newer settings were used.
            overall = torch.get_float32_matmul_precision()
        for owner in owners if overall != "highest" else lowered:
            stack.callback(_restore_precision, owner, owner.fp32_precision)
        if overall != "highest":  # torch raises an error if the two kinds of setting disagree.
            stack.callback(torch.set_float32_matmul_precision, overall)
            torch.set_float32_matmul_precision("highest")
        for owner in lowered:
            owner.fp32_precision = "ieee"
        yield


def _restore_precision(owner: Any, precision: str) -> None:
    owner.fp32_precision = (
        "none"  # It then follows the more general setting, as it may have before.
    )
    if owner.fp32_precision != precision:
        owner.fp32_precision = precision


def without_autocast(tensor: Tensor) -> "torch.autocast | nullcontext[None]":
    """Switch off only autocast, in a way that autograd and `torch.compile` can go through."""
    device = tensor.device.type
    active = device in _DEVICES and torch.is_autocast_enabled(device)
    return torch.autocast(device, enabled=False) if active else nullcontext()


def _is_inference(tensor: Tensor) -> bool:
    return not is_lazy(tensor) and tensor.is_inference()
