"""The rule behind `Multipliers(lr="auto")` on a simplex.

The weights' size is known there, so nothing has to be searched for. Each call moves them by a fixed
share of their mean for every typical difference between the groups' losses.
"""

import torch
from torch import Tensor

STEP_SHARE = 0.04
# How far the values lead the center, in steps for each unit of `optimism`.
LEAD = 2.0
# The decay of the mean square, which gives the typical difference. It is slow, so that the steps
# shrink as the differences do.
SQUARE_DECAY = 0.997
# The decay of the mean, which tells a lasting difference from noise and oscillation.
MEAN_DECAY = 0.98
# Each step is scaled by the square of a signal-to-noise ratio plus this floor, since noisy weights
# cost accuracy, and slow ones violate no constraint.
NOISE_FLOOR = 0.05


def rate_and_direction(
    statistics: Tensor, losses: Tensor, center: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the new statistics, and the rate and the direction of this call's step.

    The statistics have the rows of `auto_rate.ROWS`, of which only the first three are used.
    """
    calls, square, mean, *unused = statistics
    tiny = torch.finfo(losses.dtype).tiny
    e = losses - (center * losses).sum() / center.sum()
    calls = calls + 1
    square = square.lerp(e.square().mean(), (1 - SQUARE_DECAY) / (1 - SQUARE_DECAY**calls))
    mean = mean.lerp(e, (1 - MEAN_DECAY) / (1 - MEAN_DECAY**calls))
    lasting = (center * mean.square()).sum() / center.sum()  # among the groups that have weight
    noise = (square - mean.square().mean()).clamp_min(tiny)
    direction = e * ((lasting / (lasting + noise)).sqrt() + NOISE_FLOOR).clamp_max(1).square()
    rate = STEP_SHARE * center.mean() / square.sqrt().clamp_min(tiny**0.5)
    return torch.stack([calls, square, mean, *unused]), rate, direction
