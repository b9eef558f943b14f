"""The settings that decide a run's weights, and the optimizers that they describe."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

import torch_minmax
from torch_minmax import prox

# Without Adam's scaling a discriminator learns too slowly to memorise, and a cutout only delays it.
_PLAIN = {"lr": 0.2, "lr_ratio": 0.25, "cutout": 0.0, "evaluations": 6000}
_PLAIN_IN_STAGES = {**_PLAIN, "updates": "simultaneous", "evaluations": 9000}
# Each method's defaults, where they differ from Recipe's. See docs/measurements/gan.md.
METHODS: dict[str, dict[str, object]] = {
    "optimistic-adam": {},
    # A look ahead that overshoots the sharpest valley sends the update uphill, so it is kept short.
    "extra-gradient": {**_PLAIN_IN_STAGES, "lr": 0.06, "lr_ratio": 0.0625, "update_scale": 8.0},
    "clairvoyant-eg": {**_PLAIN_IN_STAGES, "lr": 0.1, "lr_ratio": 0.3},
    "extra-adam": {"updates": "simultaneous", "lr_ratio": 4.0, "beta1": 0.5, "beta2": 0.9},
    "optimistic-gda": {**_PLAIN, "lr": 0.1},
    "ogaprox": _PLAIN,
    "adam": {"lr": 4e-3, "beta1": 0.0},
    "gda": {**_PLAIN, "lr_ratio": 0.125},
}
# What --normalize changes in them. A burst of large gradients shortens all later steps of the
# discriminator. A warm-up prevents the burst at the start, and a higher rate makes up for it.
NORMALIZED: dict[str, dict[str, object]] = {
    "extra-gradient": {"lr": 1.5e-4, "lr_ratio": 2.5, "update_scale": 10.0},
    "optimistic-gda": {"lr": 7e-4, "lr_ratio": 2.5, "warm_up": 600, "optimism": 0.25},
    "clairvoyant-eg": {"lr": 2e-3, "lr_ratio": 0.45, "warm_up": 900},
    "ogaprox": {"lr": 1e-3, "lr_ratio": 4.0},
}
# What --model photo changes in them. It also turns --normalize on, for the methods that have it.
PHOTO = {"loss": "hinge", "batch_size": 16, "evaluations": 16000}
PHOTO_METHODS: dict[str, dict[str, object]] = {
    "optimistic-adam": {"lr": 1e-3},
    "adam": {"lr": 1e-3, "beta1": 0.5},
    "extra-adam": {"lr": 5e-4, "lr_ratio": 2.0},
    "extra-gradient": {"lr": 0.005, "lr_ratio": 0.5},
}
PLAIN_ON_PHOTOS = {"lr": 0.02, "lr_ratio": 0.5}
MANY_IMAGES = 10_000  # which the discriminator does not memorise, so that augmenting only slows it


def defaults(method: str, model: str, images: int, normalize: bool | None) -> dict[str, object]:
    """The settings that differ from Recipe's. `normalize` is None if the user has not chosen."""
    result = dict(METHODS[method])
    if model == "photo":
        result |= PHOTO | PHOTO_METHODS.get(method, PLAIN_ON_PHOTOS)
        result |= {"shift": 0, "cutout": 0.0} if images >= MANY_IMAGES else {}
    if method in NORMALIZED and (model == "photo" if normalize is None else normalize):
        result |= {"normalize": True, "updates": "alternating", **NORMALIZED[method]}
    return result


@dataclass(frozen=True)
class Recipe:
    method: str = "optimistic-adam"
    updates: str = "alternating"
    lr: float = 2e-3
    lr_ratio: float = 1.0
    warm_up: int = 0
    beta1: float = 0.3
    beta2: float = 0.99
    optimism: float = 0.5
    update_scale: float = 1.0
    momentum: float = 0.0
    inner_steps: int = 3
    normalize: bool = False
    clip: float = 0.5
    lookahead: int = 0
    lookahead_alpha: float = 0.75
    average_decay: float | None = None
    average_power: float = 10.0
    shift: int = 2
    cutout: float = 0.5
    loss: str = "non-saturating"
    batch_size: int = 32
    amp: str = "off"
    seed: int = 0

    @property
    def stages(self) -> int:
        """Gradient evaluations in one iteration."""
        if self.method == "clairvoyant-eg":
            return self.inner_steps
        return 2 if self.method.startswith("extra") else 1

    def optimizer(self, player: nn.Module, lr: float) -> torch.optim.Optimizer:
        params, betas = player.parameters(), (self.beta1, self.beta2)
        normalized = {"normalize": self.normalize}
        match self.method:
            case "optimistic-adam":
                return torch_minmax.OptimisticAdam(params, lr, betas, optimism=self.optimism)
            case "extra-adam":
                return torch_minmax.ExtraAdam(params, lr, betas, update_scale=self.update_scale)
            case "optimistic-gda":
                return torch_minmax.OptimisticGDA(params, lr, optimism=self.optimism, **normalized)
            case "extra-gradient":
                return torch_minmax.ExtraGradient(
                    params, lr, self.momentum, update_scale=self.update_scale, **normalized
                )
            case "clairvoyant-eg":
                return torch_minmax.ClairvoyantEG(
                    params, lr, inner_steps=self.inner_steps, **normalized
                )
            case "adam":
                return torch.optim.Adam(params, lr, betas, fused=True)
            case "gda":
                return torch.optim.SGD(params, lr)
        raise ValueError(f"method must be one of {', '.join(METHODS)}, got {self.method!r}")

    @property
    def uses_hook(self) -> bool:
        """True if `coupling_prox` moves the generator. A hook takes one rate for all tensors."""
        return self.method == "ogaprox" and not self.normalize

    def ogaprox(
        self,
        generator: nn.Module,
        critic: nn.Module,
        objective: Callable[[list[Tensor], list[Tensor]], Tensor],
    ) -> torch.optim.Optimizer:
        """One optimizer for both: a clipped critic ascends, then the generator answers it."""
        clipped = {"lr": self.lr * self.lr_ratio, "prox": prox.Box(-self.clip, self.clip)}
        groups = [
            {"params": generator.parameters(), "name": "generator"},
            {"params": critic.parameters(), "name": "discriminator", "maximize": True, **clipped},
        ]
        hook = prox.linearized(objective) if self.uses_hook else None
        return torch_minmax.OGAProx(
            groups, self.lr, coupling_prox=hook, theta=self.optimism, normalize=self.normalize
        )

    def average(
        self, optimizer: torch.optim.Optimizer, generator: nn.Module
    ) -> torch_minmax.IterateAverage:
        if self.average_decay is None:
            return torch_minmax.IterateAverage(
                optimizer, params=generator, power=self.average_power
            )
        decay = self.average_decay**self.stages  # the same horizon for every method
        return torch_minmax.IterateAverage(optimizer, decay, params=generator)
