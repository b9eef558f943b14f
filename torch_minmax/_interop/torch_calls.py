"""How torch's own machinery calls an optimizer: the compiler, checkpoints and CUDA graphs."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.utils.module_tracker import ModuleTracker

from .scaler import gradients
from .sharding import norm

_Function = TypeVar("_Function", bound=Callable[..., Any])
_LIBRARY = torch.library.Library("torch_minmax", "FRAGMENT")
_TRACKER = ModuleTracker()


def eager(function: _Function) -> _Function:
    """`torch.compiler.disable`, if possible without its slow import."""
    disable = getattr(getattr(torch, "_compile", None), "_disable_dynamo", torch.compiler.disable)
    return cast(_Function, disable(function))


# A small step would spend a tenth of its time in `torch.no_grad`.
set_grad_enabled: Callable[[bool], object] = getattr(
    torch._C, "_set_grad_enabled", torch.set_grad_enabled
)


def checked_at_run_time(check: Callable[[Tensor, int], None]) -> Callable[[Tensor, int], Tensor]:
    """`check`, which then returns its tensor. The compiler would run a plain one only as it traces.

    Compiled code calls an operator in its place, which stays as long as its result is used.
    """

    def copying(tensor: Tensor, number: int) -> Tensor:
        check(tensor, number)
        return tensor.clone()

    name = check.__name__.strip("_")
    _LIBRARY.define(f"{name}(Tensor tensor, SymInt number) -> Tensor")
    _LIBRARY.impl(name, copying, "CompositeExplicitAutograd")
    _LIBRARY.impl(name, lambda tensor, _: torch.empty_like(tensor), "Meta")
    operator: Callable[[Tensor, int], Tensor] = getattr(torch.ops.torch_minmax, name).default

    def checked(tensor: Tensor, number: int) -> Tensor:
        if torch.compiler.is_compiling():
            return operator(tensor, number)
        check(tensor, number)
        return tensor

    return checked


def is_in_backward() -> bool:
    return bool(_TRACKER.is_bw)


def is_state_request(optimizer: Optimizer, kwargs: dict[str, Any]) -> bool:
    """Whether this is the dummy step with which `torch.distributed.checkpoint` fills empty state.

    It has zero rates and gradients, as the start of a warm-up may, but is `step(closure=None)`.
    """
    if kwargs.get("closure", True) is not None or optimizer.state:
        return False
    rates = [group.get("lr", 0.0) for group in optimizer.param_groups]
    if any((isinstance(lr, Tensor) and not lr.is_cpu) or lr != 0 for lr in rates):
        return False
    found = gradients(optimizer)
    return bool(found) and all(g.layout is torch.strided for g in found) and norm(found) == 0


def load_hooks(optimizer: Optimizer) -> tuple[list[Callable[..., Any]], list[Callable[..., Any]]]:
    """What `load_state_dict` must call before and after it loads."""
    before = getattr(optimizer, "_optimizer_load_state_dict_pre_hooks", {})
    after = getattr(optimizer, "_optimizer_load_state_dict_post_hooks", {})
    return list(before.values()), list(after.values())


def is_capturing() -> bool:
    return torch.cuda.is_available() and torch.cuda.is_current_stream_capturing()


def refuse_capture(what: str, remedy: str) -> None:
    """A CUDA graph replays the kernels of one call, and none of its Python."""
    if is_capturing():
        raise RuntimeError(f"{what} cannot be captured in a CUDA graph; {remedy}")
