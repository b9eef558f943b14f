"""A backward pass into chosen parameters, through checkpoints, compiled graphs, DDP and FSDP2."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel


def nodes_below(roots: Iterable[Any]) -> set[Any]:
    """Return the nodes of an autograd graph that can be reached from `roots`."""
    seen = set(roots)
    pending = list(seen - {None})
    while pending:
        for node, _ in pending.pop().next_functions:
            if node not in seen and node is not None:
                seen.add(node)
                pending.append(node)
    return seen - {None}


def uses_other_leaves(output: Tensor, leaf: Tensor) -> bool:
    """Return True if `output` depends on a tensor other than `leaf` that requires grad."""
    nodes = nodes_below([output.grad_fn])
    return any(getattr(node, "variable", leaf) is not leaf for node in nodes)


def graph_position() -> int:
    """Return a number below that of every autograd node that this thread makes from now on."""
    node: Any = (2 * torch.ones((), device="cpu", requires_grad=True)).grad_fn
    return int(node._sequence_nr())


def drop_nans_of_rows(outputs: list[Tensor], position: int, rows: Tensor) -> None:
    """Zero the NaN gradients of these rows, in the part of the graph made since `position`.

    A problem that holds NaN turns even a zero gradient into NaN on the way back.
    """

    def cleaned(gradient: Tensor | None) -> Tensor | None:
        if gradient is None or gradient.shape[:1] != rows.shape or gradient.device != rows.device:
            return gradient
        chosen = rows.view(-1, *[1] * (gradient.dim() - 1))
        return gradient.masked_fill(chosen & gradient.isnan(), 0)

    for node in nodes_below(output.grad_fn for output in outputs):
        if not hasattr(node, "variable") and node._sequence_nr() > position:
            node.register_hook(lambda gradients, _: tuple(map(cleaned, gradients)))


def custom_nodes(loss: Tensor) -> list[Any]:
    """Return the graph's `autograd.Function` nodes, such as checkpoints and compiled parts."""
    custom = torch.autograd.function.BackwardCFunction
    return [node for node in nodes_below([loss.grad_fn]) if isinstance(node, custom)]


def refuse_reentrant_checkpoints(nodes: list[Any], params: list[Tensor]) -> None:
    """Raise for a reentrant checkpoint, which hides its parameters from `backward(inputs=)`."""
    for node in nodes:
        if (function := getattr(node, "run_function", None)) is None:
            continue
        module = getattr(function, "__self__", function)
        if isinstance(module, nn.Module):
            leaves = [getattr(below, "variable", None) for below in nodes_below([node])]
            if set(map(id, params)).isdisjoint(map(id, [*leaves, *module.parameters()])):
                continue
        raise RuntimeError(
            "backward cannot keep the players' gradients apart inside a reentrant activation "
            "checkpoint; pass use_reentrant=False to torch.utils.checkpoint.checkpoint"
        )


@contextmanager
def activations_kept(nodes: list[Any]) -> Iterator[None]:
    """Run a backward pass on copies of the activations that a compiled graph would overwrite."""
    with ExitStack() as stack:
        donated = [tensor for node in nodes for tensor in _donated(node)]
        for tensor in donated:
            stack.callback(setattr, tensor, "data", tensor.data)
            copy = tensor.new_empty_strided(tensor.shape, tensor.stride())
            tensor.data = copy.copy_(tensor.detach())
        if donated:
            from torch._functorch import config

            stack.enter_context(config.patch(donated_buffer=False))
        yield


def _donated(node: Any) -> list[Tensor]:
    function = getattr(node, "_forward_cls", None)
    indices = getattr(getattr(function, "metadata", None), "bw_donated_idxs", None)
    # A backward pass that has yet to be compiled will see that it must keep its activations.
    if not indices or function is None or function.compiled_bw is None:
        return []
    unchecked = getattr(node, "_tensors_no_vc_check", ())
    saved, again = ([*node.saved_tensors, *unchecked] for _ in range(2))
    positions = [index - function.metadata.num_symints_saved_for_bw for index in indices]
    if any(saved[position] is not again[position] for position in positions):
        raise RuntimeError(
            "a compiled model overwrites its saved activations, so a second loss cannot go through "
            "it; set torch._functorch.config.donated_buffer = False before you compile"
        )
    return [saved[position] for position in positions]


def backward_and_discard(loss: Tensor, others: Iterable[Tensor], retain_graph: bool) -> None:
    """Run a full backward pass, and discard the gradients that it gives to `others`.

    FSDP2 needs this because its parameters are not in the graph, so `inputs=` cannot select them.
    """
    kept = [(param, param.grad) for param in others]
    for param, _ in kept:
        param.grad = None
    try:
        torch.autograd.backward(loss, retain_graph=retain_graph)
    finally:
        for param, gradient in kept:
            param.grad = gradient


@torch.no_grad()
def average_inside_ddp(params: list[Tensor]) -> None:
    """Average `.grad` over the ranks, if this is inside the forward pass of a DDP module.

    Lightning runs `training_step` there, and DDP only reduces gradients that come afterwards.
    """
    ddp: Any = getattr(DistributedDataParallel, "_get_active_ddp_module", lambda: None)()
    if ddp is None:
        return
    chosen = set(params)
    shared = [p for p in getattr(ddp, "_module_parameters", ddp.parameters()) if p in chosen]
    ranks = torch.distributed.get_world_size(ddp.process_group)
    for kind in dict.fromkeys((param.device, param.dtype) for param in shared):
        alike = [param for param in shared if (param.device, param.dtype) == kind]
        parts = [torch.zeros_like(p) if p.grad is None else p.grad / ranks for p in alike]
        used = alike[0].new_tensor([param.grad is not None for param in alike])
        joined = torch.cat([*(part.to_dense().flatten() for part in parts), used])
        torch.distributed.all_reduce(joined, group=ddp.process_group)
        *means, used = joined.split([*(param.numel() for param in alike), len(alike)])
        for index, (param, mean) in enumerate(zip(alike, means, strict=True)):
            if param.grad is not None or used[index]:
                param.grad = torch.empty_like(param).copy_(mean.view(param.shape))
