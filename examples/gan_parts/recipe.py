"""The settings that decide a run's weights, and the optimizers that they describe."""

from dataclasses import dataclass

import torch
from torch import nn

import torch_minmax

# Each method's defaults, where they differ from Recipe's. docs/gan.md has the evidence.
METHODS: dict[str, dict[str, object]] = {
    "optimistic-adam": {},
    "extra-adam": {
        "updates": "simultaneous",
        "lr": 8e-3,
        "lr_ratio": 0.5,
        "beta1": 0.6,
        "beta2": 0.7,
        "lookahead": 0,
    },
    "optimistic-gda": {"lr": 0.05, "lr_ratio": 1.0, "lookahead": 0},
    "extra-gradient": {"updates": "simultaneous", "lr": 0.05, "lr_ratio": 1.0, "lookahead": 0},
    "adam": {"beta1": 0.0, "beta2": 0.99, "lookahead": 0},
}


@dataclass(frozen=True)
class Recipe:
    method: str = "optimistic-adam"
    updates: str = "alternating"
    lr: float = 4e-3
    lr_ratio: float = 0.25
    beta1: float = 0.3
    beta2: float = 0.999
    optimism: float = 0.5
    update_scale: float = 1.0
    lookahead: int = 5
    lookahead_alpha: float = 0.75
    average_decay: float = 0.99
    loss: str = "non-saturating"
    batch_size: int = 64
    amp: str = "off"
    seed: int = 0

    @property
    def stages(self) -> int:
        """Gradient evaluations in one iteration."""
        return 2 if self.method.startswith("extra") else 1

    def optimizer(self, player: nn.Module, lr: float) -> torch.optim.Optimizer:
        params, betas = player.parameters(), (self.beta1, self.beta2)
        match self.method:
            case "optimistic-adam":
                return torch_minmax.OptimisticAdam(params, lr, betas, optimism=self.optimism)
            case "extra-adam":
                return torch_minmax.ExtraAdam(params, lr, betas, update_scale=self.update_scale)
            case "optimistic-gda":
                return torch_minmax.OptimisticGDA(params, lr, optimism=self.optimism)
            case "extra-gradient":
                return torch_minmax.ExtraGradient(params, lr, update_scale=self.update_scale)
            case "adam":
                return torch.optim.Adam(params, lr, betas, fused=True)
        raise ValueError(f"method must be one of {', '.join(METHODS)}, got {self.method!r}")
