"""Gradients for games in which each player has a loss of its own."""

import torch
from torch import Tensor, nn

from ._checks import parts_of, tensors_of
from ._interop import autograd, sharding
from ._interop.torch_calls import eager
from ._types import Player

__all__ = ["backward"]


@eager
def backward(*players: tuple[Tensor, Player], retain_graph: bool = False) -> None:
    r"""Give each player the gradient of its own loss, and of no other.

    $$\operatorname{grad}(z_i) \mathrel{+}= \nabla_{z_i} \ell_i$$

    Use it in place of `loss.backward()` when the players move at the same time but have different
    losses, as in a GAN. All losses may come from one forward pass.

    Args:
        *players: pairs `(loss, player)`, where a player is a module, a tensor or a list of those.
            Frozen parameters are skipped. Give a player that FSDP2 shards as its modules.
        retain_graph: whether to keep the graph for another backward pass.

    Examples:
        >>> x, y = torch.tensor(2.0, requires_grad=True), torch.tensor(3.0, requires_grad=True)
        >>> product = x * y
        >>> backward((product, x), (product**2, y))
        >>> x.grad, y.grad
        (tensor(3.), tensor(24.))
    """
    if not players:
        raise ValueError("backward needs at least one pair (loss, player)")
    for index, pair in enumerate(players):
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(f"argument {index} must be a pair, as in backward((loss, player), ...)")
        if not isinstance(pair[0], Tensor) or pair[0].numel() != 1:
            raise ValueError(f"the loss of player {index} must be a scalar tensor; take its mean")
    pairs = [(loss, parts_of(player)) for loss, player in players]
    modules = [part for _, parts in pairs for part in parts if isinstance(part, nn.Module)]
    units = [unit for module in modules for unit in sharding.reshard(module)]
    if len(players) > 1 and not all(map(sharding.syncs_gradients, units)):
        raise RuntimeError(
            "with set_requires_gradient_sync(False), FSDP2 would mix the players' gradients; "
            "leave the sync on while accumulating"
        )

    work = []
    for index, (loss, player) in enumerate(pairs):
        params = [p for p in tensors_of(player, f"player {index}") if _trains(p)]
        if params and not loss.requires_grad:
            raise ValueError(
                f"the loss of player {index} has no graph; compute it without no_grad or detach"
            )
        if params:
            work.append((loss, params, autograd.custom_nodes(loss)))

    everyone = [param for _, params, _ in work for param in params]
    sharded = bool(units) or any(map(sharding.is_sharded, everyone))
    for _, params, nodes in [] if sharded else work:
        autograd.refuse_reentrant_checkpoints(nodes, params)
    for position, (loss, params, nodes) in enumerate(work, 1):
        keep = retain_graph or position < len(work)
        with autograd.activations_kept(nodes if keep else []):
            if sharded:
                autograd.backward_and_discard(loss, set(everyone) - set(params), keep)
            else:
                torch.autograd.backward(loss, inputs=params, retain_graph=keep)
    autograd.average_inside_ddp(everyone)


def _trains(param: Tensor) -> bool:
    return param.requires_grad and not nn.parameter.is_lazy(param)
