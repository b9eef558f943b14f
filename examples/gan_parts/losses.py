"""The players' losses, from the discriminator's scores."""

import torch
from torch import Tensor, nn
from torch.nn.functional import relu, softplus

LOSSES = ("non-saturating", "hinge", "wgan-gp")
PENALTY_WEIGHT = 10.0


def generator_loss(kind: str, fake_scores: Tensor) -> Tensor:
    if kind == "non-saturating":
        return softplus(-fake_scores).mean()
    return -fake_scores.mean()


def discriminator_loss(kind: str, real_scores: Tensor, fake_scores: Tensor) -> Tensor:
    if kind == "non-saturating":
        return softplus(-real_scores).mean() + softplus(fake_scores).mean()
    if kind == "hinge":
        return relu(1 - real_scores).mean() + relu(1 + fake_scores).mean()
    return fake_scores.mean() - real_scores.mean()


def gradient_penalty(
    discriminator: nn.Module, real: Tensor, fake: Tensor, random: torch.Generator
) -> Tensor:
    """Pulls the slope toward 1 between real and generated images (Gulrajani et al. 2017)."""
    share = torch.rand(len(real), *[1] * (real.dim() - 1), generator=random).to(real)
    between = torch.lerp(real, fake.detach().to(real), share).requires_grad_()
    (slope,) = torch.autograd.grad(discriminator(between).mean(1).sum(), between, create_graph=True)
    return PENALTY_WEIGHT * (slope.flatten(1).norm(dim=1) - 1).square().mean()
