"""Lets a block of code train some parameters and call any modules, without leaving a trace."""

import random
import re
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.nn.parallel import DistributedDataParallel
from torch.nn.parameter import is_lazy

from .modules import unsaved_tensors
from .snapshot import Snapshot, seed_generators

# The wrappers from these packages record in attributes what their first call has set up.
_SETS_ITSELF_UP = ("torch.distributed", "torch.nn.parallel")


def seed_all(seed: int) -> None:
    """Seed the random number generators that `sandbox` restores."""
    seed_generators(seed)
    random.seed(seed)
    if numpy := sys.modules.get("numpy"):
        numpy.random.seed(seed)


@contextmanager
def before_each_module(hook: Callable[[nn.Module, tuple[Any, ...]], None]) -> Iterator[None]:
    """Call `hook` with every module that this thread calls, and with its arguments."""
    thread = threading.get_ident()

    def in_this_thread(module: nn.Module, args: tuple[Any, ...]) -> None:
        if threading.get_ident() == thread:
            hook(module, args)

    with register_module_forward_pre_hook(in_this_thread):
        yield


@contextmanager
def sandbox(params: list[Tensor], modules: list[nn.Module]) -> Iterator[None]:
    """Restore `params`, the random number generators, `modules` and every module that is called.

    Parameters and buffers get other memory inside. Their own is never written to, so a backward
    pass that is still to come finds them unchanged, and putting them back cannot fail.
    """
    with torch.inference_mode(False), torch.enable_grad(), ExitStack() as stack:
        stack.callback(torch.clear_autocast_cache)
        stack.callback(Snapshot([]).restore)
        stack.callback(random.setstate, random.getstate())
        if numpy := sys.modules.get("numpy"):
            stack.callback(numpy.random.set_state, numpy.random.get_state())
        if "torch._dynamo" in sys.modules:
            # Compiled code would miss the hooks, or be compiled anew for them.
            stack.enter_context(torch.compiler.set_stance("force_eager"))
            stack.enter_context(_ignoring_the_warning_of_global_hooks())
        for param in params:
            stack.callback(setattr, param, "data", param.data)
            stack.callback(param.requires_grad_, param.requires_grad)
            param.data = param.data.clone()
            param.requires_grad_(True)
        for layer in {layer for module in modules for layer in module.modules()}:
            if isinstance(layer, DistributedDataParallel) and "forward" not in vars(layer):
                # DDP's own forward would wait for the other ranks, and prepare a reduction.
                stack.callback(vars(layer).pop, "forward")
                vars(layer)["forward"] = layer.module
        protector = _Protector(stack, params)
        for module in modules:
            protector.protect(module)
        torch.clear_autocast_cache()
        with before_each_module(protector.protect):
            yield


@contextmanager
def _ignoring_the_warning_of_global_hooks() -> Iterator[None]:
    """Add one filter. `catch_warnings` would make Python repeat the warnings that it shows once."""
    filters: Any = warnings.filters
    entry = "ignore", re.compile(r"Using `torch.compile\(module\)` when"), UserWarning, None, 0
    filters.insert(0, entry)
    try:
        yield
    finally:
        filters[:] = [each for each in filters if each is not entry]


class _Protector:
    """Gives modules copies of their buffers, and tells `stack` how to restore each module."""

    def __init__(self, stack: ExitStack, params: list[Tensor]) -> None:
        self._stack = stack
        self._layers: dict[int, nn.Module] = {}
        self._copies = {param: param for param in params}  # A buffer may be what is trained.

    def protect(self, module: nn.Module, _: object = None) -> None:
        if id(module) in self._layers:
            return
        with torch.inference_mode(False):
            for tensor in unsaved_tensors(module):
                self._stack.callback(setattr, tensor, "data", tensor.data)
                tensor.data = tensor.data.clone()
            for layer in module.modules():
                if id(layer) not in self._layers:
                    self._layers[id(layer)] = layer
                    self._protect_layer(layer)

    def _protect_layer(self, layer: nn.Module) -> None:
        self._stack.callback(setattr, layer, "training", layer.training)
        buffers = getattr(layer, "_buffers", {})
        if any(map(is_lazy, [*layer.parameters(False), *layer.buffers(False)])):
            return  # Its first call builds it, which cannot be undone.
        if isinstance(buffers, dict) and not type(layer).__module__.startswith(_SETS_ITSELF_UP):
            # A cache and the attribute that holds its length must go back together.
            for entries in vars(layer), buffers:
                self._stack.callback(_refill, entries, dict(entries))
        for name, buffer in list(buffers.items()):
            if buffer is not None:
                if buffer not in self._copies:
                    self._copies[buffer] = buffer.clone()
                self._stack.callback(buffers.__setitem__, name, buffer)
                buffers[name] = self._copies[buffer]


def _refill(entries: dict[str, Any], saved: dict[str, Any]) -> None:
    for name in entries.keys() - saved.keys():
        del entries[name]
    entries.update(saved)
