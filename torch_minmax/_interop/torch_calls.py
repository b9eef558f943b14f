"""How torch's own machinery calls an optimizer: the compiler, checkpoints and CUDA graphs."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import (
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)
from torch.utils.module_tracker import ModuleTracker

from .scaler import gradients
from .sharding import norm

_Function = TypeVar("_Function", bound=Callable[..., Any])
_LIBRARY = torch.library.Library("torch_minmax", "FRAGMENT")
_TRACKER = ModuleTracker()


def eager(function: _Function) -> _Function:
    """Do what `torch.compiler.disable` does, if possible without importing the compiler."""
    disable = getattr(getattr(torch, "_compile", None), "_disable_dynamo", torch.compiler.disable)
    return cast(_Function, disable(function))


# Returns a true value inside a call of a compiled function, where `eager` is needed.
compiler_is_watching: Callable[[], object] = getattr(
    torch._C._dynamo.eval_frame, "get_eval_frame_callback", lambda: True
)


def checked_at_run_time(check: Callable[[Tensor, int], None]) -> Callable[[Tensor, int], Tensor]:
    """Wrap a check so that it runs at every call of compiled code, and not only during tracing.

    The wrapper returns its tensor. Under `torch.compile` it is a custom operator, which stays in
    the graph only if the caller uses that result.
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


# Returns True inside a function under `torch.func.grad`, `vmap` or their like.
is_in_func_transform: Callable[[], bool] = getattr(
    torch._C, "_are_functorch_transforms_active", lambda: False
)


def is_in_backward() -> bool:
    return bool(_TRACKER.is_bw)


def is_state_request(optimizer: Optimizer, kwargs: dict[str, Any]) -> bool:
    """Return True for the dummy step with which `torch.distributed.checkpoint` creates state.

    That step has zero rates and gradients, as the start of a warm-up may have, but it is called as
    `step(closure=None)`.
    """
    if kwargs.get("closure", True) is not None or optimizer.state:
        return False
    rates = [group.get("lr", 0.0) for group in optimizer.param_groups]
    if any((isinstance(lr, Tensor) and not lr.is_cpu) or lr != 0 for lr in rates):
        return False
    found = gradients(optimizer)
    return bool(found) and all(g.layout is torch.strided for g in found) and norm(found) == 0


def load_hooks(optimizer: Optimizer) -> tuple[list[Callable[..., Any]], list[Callable[..., Any]]]:
    """Return the hooks that `load_state_dict` must call before and after it loads."""
    before = getattr(optimizer, "_optimizer_load_state_dict_pre_hooks", {})
    after = getattr(optimizer, "_optimizer_load_state_dict_post_hooks", {})
    return list(before.values()), list(after.values())


def global_step_hooks() -> list[tuple[int, dict[int, Any]]]:
    """Return torch's registries of the hooks before and after every step, each with a free key."""
    found = []
    for register in register_optimizer_step_pre_hook, register_optimizer_step_post_hook:
        with register(lambda *_: None) as handle:
            found.append((handle.id, cast(dict[int, Any], handle.hooks_dict_ref())))
    return found


@functools.cache
def _asked_once(question: Callable[[], bool]) -> bool:
    return question()


def is_capturing() -> bool:
    """Return True during CUDA graph capture. `is_available` is slow, so its answer is cached."""
    return _asked_once(torch.cuda.is_available) and torch.cuda.is_current_stream_capturing()


def refuse_capture(what: str, remedy: str) -> None:
    """Raise during CUDA graph capture, because a replay would skip the Python code of `what`."""
    if is_capturing():
        raise RuntimeError(f"{what} cannot be captured in a CUDA graph; {remedy}")
