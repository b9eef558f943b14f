"""Gradients for games in which each player has a loss of its own."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from ._engine.players import tensors_of
from ._engine.sharding import is_sharded
from ._engine.types import Player

__all__ = ["backward"]


def backward(*players: tuple[Tensor, Player], retain_graph: bool = False) -> None:
    """Accumulate each loss's gradient into its own player's parameters only.

    All losses may come from one forward pass, and no player moves before all have their gradient.

    Args:
        players: pairs `(loss, player)`, the player a module, a tensor or an iterable of tensors.
            Frozen parameters are passed over. Give a player sharded by FSDP2 as its module.
        retain_graph: keep the graph for another backward pass.

    Example:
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
    sharded = _reshard([player for _, player in players])

    work = []
    for index, (loss, player) in enumerate(players):
        params = [p for p in tensors_of(player, f"player {index}") if p.requires_grad]
        if params and not loss.requires_grad:
            raise ValueError(
                f"the loss of player {index} has no graph; compute it without no_grad or detach"
            )
        if params:
            work.append((loss, params))

    everyone = [param for _, params in work for param in params]
    sharded = sharded or any(map(is_sharded, everyone))
    for position, (loss, params) in enumerate(work, 1):
        keep = retain_graph or position < len(work)
        if sharded:
            _backward_and_discard(loss, set(everyone) - set(params), keep)
        else:
            torch.autograd.backward(loss, inputs=params, retain_graph=keep)


def _reshard(players: list[Player]) -> bool:
    """Make FSDP2 modules show the parameters that the optimizer has; True if there are any."""
    modules: list[Any] = [
        module
        for player in players
        if isinstance(player, nn.Module)
        for module in player.modules()
        if hasattr(module, "set_requires_gradient_sync")
    ]
    for module in modules:
        group = module._get_fsdp_state()._fsdp_param_group
        if len(players) > 1 and group is not None and not group.reduce_grads:
            raise RuntimeError(
                "with set_requires_gradient_sync(False), FSDP2 would mix the players' gradients; "
                "leave the sync on while accumulating"
            )
        module.reshard()
    return bool(modules)


def _backward_and_discard(loss: Tensor, others: Iterable[Tensor], retain_graph: bool) -> None:
    """FSDP2's parameters are not in the graph, so `inputs=` cannot select them."""
    kept = [(param, param.grad) for param in others]
    for param, _ in kept:
        param.grad = None
    try:
        torch.autograd.backward(loss, retain_graph=retain_graph)
    finally:
        for param, gradient in kept:
            param.grad = gradient
