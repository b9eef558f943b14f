"""The rule behind `Multipliers(lr="auto")`.

A good rate is the multiplier's final size over the size of its violations. So each call moves a
multiplier by a fixed share of its own size for every typical violation. Both sizes are estimated as
the run goes, which makes the rule independent of the units of the loss and of the constraint.
"""

from typing import NamedTuple

import torch
from torch import Tensor

# The share of its own size by which a typical violation moves a multiplier. Growing a hundredfold
# takes about 120 calls, and a larger share outruns the model's response.
STEP_SHARE = 0.04
# A multiplier that is in only every n-th batch takes steps n times as long, since the model has had
# time to respond. This is the largest such factor.
MOST_CATCH_UP = 8.0
# How far the value leads the center, in steps for each unit of `optimism`. It damps oscillation.
LEAD_PER_OPTIMISM = 2.0
# The decay of the violation's mean square, which gives its typical size. It is slow, so that the
# steps shrink as the violations do.
SQUARE_DECAY = 0.997
# The decay of the mean violation, which tells a lasting violation from noise and oscillation.
MEAN_DECAY = 0.98
# The mean violation over the typical one is a signal-to-noise ratio. This floor is added to it, and
# each step is scaled by the square root of the sum. On a simplex the square is used instead, since
# noisy weights cost accuracy there, and slow ones violate no constraint.
NOISE_FLOOR = 0.05
# The estimate of a multiplier's size forgets its peak at this rate, so an overshoot is not kept.
SIZE_DECAY = 0.97
# Bounds on size times typical violation, in units of the loss. The lower one lets a multiplier
# leave zero. Above the upper one it grows only linearly, so that it stays finite.
LEAST_TERM = 0.01
LARGEST_TERM = 1e6
# If a lasting violation suddenly exceeds the largest typical one so far by this factor, the
# multiplier has made the model's optimizer unstable. The multiplier is then at least halved.
BLOW_UP = 10.0
# The cut grows with this power of the excess, since a curved constraint's gradient grows too.
CUT_POWER = 4

# The rows of the statistics, which have a column for each multiplier.
ROWS = ("calls", "mean_square", "mean", "size", "largest_spread")


class AutoStep(NamedTuple):
    statistics: Tensor
    rate: Tensor
    violation: Tensor  # what moves the center
    lead: Tensor  # what moves the values beyond the center, for each unit of `optimism`
    center: Tensor


def auto_step(
    statistics: Tensor, e: Tensor, center: Tensor, interval: Tensor | None, on_simplex: bool
) -> AutoStep:
    """Update a copy of the statistics with the violations e, and return this call's rates.

    `interval` is the mean number of calls between two violations of a multiplier, if not 1.
    """
    calls, square, mean, size, largest = statistics
    tiny = torch.finfo(e.dtype).tiny ** 0.5
    if on_simplex:  # Only the differences between the losses matter.
        e = e - (center * e).sum() / center.sum()
        squared = e.square().mean()
    else:
        is_lasting = mean * center.sign() > square.sqrt() / 2
        excess = torch.where(is_lasting, e * center.sign() / (BLOW_UP * largest), 0.0).clamp_min(1)
        cut = torch.where(excess > 1, 2 * excess**CUT_POWER, 1.0)
        e, center, size = e / excess, center / cut, size / cut
        squared = e.square()
    calls = calls + 1
    square = square.lerp(squared, (1 - SQUARE_DECAY) / (1 - SQUARE_DECAY**calls))
    spread = square.sqrt().clamp_min(tiny)
    largest = largest.maximum(spread)
    mean = mean.lerp(e, (1 - MEAN_DECAY) / (1 - MEAN_DECAY**calls))
    if on_simplex:
        lasting = (center * mean.square()).sum() / center.sum()  # among the groups that have weight
        noise = (square - mean.square().mean()).clamp_min(tiny**2)
        violation = e * ((lasting / (lasting + noise)).sqrt() + NOISE_FLOOR).clamp_max(1).square()
        scale, lead = center.mean(), violation
    else:
        magnitude = center.abs()
        decayed = torch.where(magnitude > 0, size.lerp(magnitude, 1 - SIZE_DECAY), size)
        size = decayed.maximum(magnitude)
        scale = size.maximum(LEAST_TERM / largest).minimum(LARGEST_TERM / spread)
        violation = e * (mean.abs() / spread + NOISE_FLOOR).clamp_max(1).sqrt()
        if interval is not None:
            violation = violation * interval.clamp_max(MOST_CATCH_UP)
        lead = e.clamp(-spread, spread)
    rate = STEP_SHARE * scale / spread
    statistics = torch.stack([calls, square, mean, size, largest])
    return AutoStep(statistics, rate, violation, LEAD_PER_OPTIMISM * lead, center)
