"""Mixed precision and DDP around the players, so that the loop need not know of either."""

import torch
from torch import Tensor, distributed, nn

import torch_minmax

from .models import Players

AMP_DTYPES = {"off": None, "bf16": torch.bfloat16, "fp16": torch.float16}


class Runtime:
    def __init__(self, players: Players, amp: str) -> None:
        self.device = next(players[0].parameters()).device
        self.scaler = torch.amp.GradScaler(self.device.type, enabled=amp == "fp16")
        self.rank, self.ranks = 0, 1
        self.players: tuple[nn.Module, ...] = players
        self._dtype = AMP_DTYPES[amp]
        if distributed.is_initialized():
            self.rank, self.ranks = distributed.get_rank(), distributed.get_world_size()
            self.players = tuple(map(nn.parallel.DistributedDataParallel, players))

    def autocast(self) -> torch.autocast:
        return torch.autocast(self.device.type, self._dtype, enabled=self._dtype is not None)

    def descend(self, *moves: tuple[Tensor, nn.Module, torch.optim.Optimizer]) -> None:
        """Give each player the gradient of its loss, and only then step them."""
        for _, _, optimizer in moves:
            optimizer.zero_grad()
        torch_minmax.backward(*((self.scaler.scale(loss), player) for loss, player, _ in moves))
        for _, _, optimizer in moves:
            self.scaler.step(optimizer)

    def call_with(self, module: nn.Module, weights: list[Tensor], inputs: Tensor) -> Tensor:
        """Run `module` on other weights. DDP does not see those, so their gradients are shared."""
        for weight in weights:
            if self.ranks > 1 and weight.requires_grad:
                weight.register_hook(self._mean_over_ranks)
        named = dict(zip(dict(module.named_parameters()), weights, strict=True))
        return torch.func.functional_call(module, named, inputs)

    def _mean_over_ranks(self, gradient: Tensor) -> Tensor:
        share = (gradient / self.ranks).contiguous()
        distributed.all_reduce(share)
        return share
