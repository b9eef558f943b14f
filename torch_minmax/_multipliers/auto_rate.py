"""The rule behind `Multipliers(lr="auto")` for inequalities and equalities.

Each call moves a multiplier by a share of its own size for every typical violation, which makes the
rule independent of the units of the loss and of the constraint. Everything else follows from the
multiplier's age, which is its number of calls so far. The share falls as 1 / age, and the averages
reach back over a fixed part of the age. So a young multiplier finds its size in tens of calls, and
one whose model needs many calls to respond has become cautious by the time that it does.
"""

from collections.abc import Callable

import torch
from torch import Tensor

# The rows of the statistics, which have a column for each multiplier. The typical violation is the
# root of `mean_square`, and `peak` is the largest typical violation that pushed away from zero.
ROWS = ("age", "mean_square", "mean", "size", "peak")

# The share is a sum of two terms, each of which starts at SHARE and has halved at AGE. The search
# acts only while the violation is lasting, near its peak, and not improving. Tracking always acts.
SEARCH_SHARE, SEARCH_AGE = 1.0, 10
TRACKING_SHARE, TRACKING_AGE = 0.08, 70
# The age stops here, so that a multiplier can follow a slow drift for ever.
OLDEST = 1000
# A call before the first violation adds this much to the age, up to the second number. A model that
# needs many calls to reach its limit, as under gradient accumulation, will also respond slowly.
AGEING_WHILE_MET, OLDEST_WHILE_MET = 0.2, 200
# The parts of the age over which the mean square and the mean reach back. The violation is
# improving if its recent size is below its older mean, and by this much the search is halved.
RECENT, OLDER = 0.1, 0.6
IMPROVEMENT = 1e-3
# The size follows a shrinking multiplier at this part of its pace, and so outlasts a visit to zero.
SIZE_PACE = 0.5
# Until OLDEST the peak fades with this power of the age, since early violations are the largest.
PEAK_FADING = 0.25
# The steps are measured in typical violations, but at OLDEST in no less than this part of the peak.
# So they shrink as the violation vanishes, and the multiplier comes to rest.
LEAST_OF_PEAK = 0.35
# By what share of its size a peak violation puts the value ahead of the center, per `optimism`.
LEAD = 0.15
# Size times peak is in units of the loss. The first number is the guess from which the search
# starts. Above the second a multiplier grows only linearly, so that it stays finite.
FIRST_TERM, LARGEST_TERM = 0.01, 1e6
# A violation counts as at most this many peaks. A larger one means that the multiplier has made the
# model's optimizer unstable, or that the limit has changed.
SURPRISE = 20


def move(
    statistics: Tensor,
    e: Tensor,
    center: Tensor,
    optimism: float,
    step: Callable[[Tensor, Tensor, Tensor], Tensor],
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the statistics, the center and the values after a call with the violations `e`.

    `step(point, direction, rate)` takes a proximal step.
    """
    age, square, mean, size, peak = statistics
    tiny = torch.finfo(e.dtype).tiny ** 0.5
    size = size.maximum(center.abs())
    peak = torch.where(size > 0, peak, 0.0)  # Earlier releases also gathered it for a met limit.
    is_first = peak == 0
    age = torch.where(is_first, age.clamp_max(OLDEST_WHILE_MET), age.clamp_max(OLDEST))
    kept = torch.stack([square, mean, size, peak])
    push, magnitude = e * center.sign(), e.abs()  # The push is positive if it leads away from zero.

    # After a blow-up the multiplier is halved, and left out of this call's loss.
    surprise = magnitude / (SURPRISE * peak).clamp_min(tiny)
    excess = torch.where(is_first, 1.0, surprise.clamp_min(1))
    blows_up = (excess > 1) & (push > 0)
    cut = 1 + blows_up.to(e.dtype)
    e, start, size = e / excess, center / cut, size / cut

    history = torch.where(is_first, 0.0, age)
    square = square.lerp(e.square(), 1 / (1 + RECENT * history))
    mean = mean.lerp(e, 1 / (1 + OLDER * history))
    typical = square.sqrt().clamp_min(tiny)
    peak = peak * (1 - PEAK_FADING * (1 - age / OLDEST) / (SEARCH_AGE + age))
    peak = torch.where(push >= 0, peak.maximum(typical), peak)
    largest = peak.maximum(typical)

    # A violation that has not changed yet may be a rounding error, and says nothing of its units.
    youth = SEARCH_AGE / (SEARCH_AGE + age)
    unit = torch.where(square == mean.square(), largest.clamp_min(1), largest).maximum(magnitude)
    scale = size.maximum(youth * FIRST_TERM / unit).minimum(LARGEST_TERM / largest)

    # This ratio is 1 for a constant violation, less for noise, and more for one that improves.
    lasting = mean.abs() / typical
    improvement = torch.where((push > 0) & (e * mean.sign() > 0), lasting - 1, 0.0).clamp_min(0)
    search = lasting.clamp_max(1) * (typical / largest) / (1 + improvement / IMPROVEMENT)
    share = SEARCH_SHARE * youth * search + TRACKING_SHARE * TRACKING_AGE / (TRACKING_AGE + age)
    share_per_unit = share / typical.maximum(LEAST_OF_PEAK * peak * age / OLDEST)

    e = torch.where(blows_up, 0.0, e)
    moved = step(start, e, share_per_unit * scale)
    lead_rate = optimism * LEAD * scale / largest
    values = torch.where(blows_up, 0.0, moved)
    values = step(values, e.clamp(-largest, largest), lead_rate.clamp_min(tiny))
    size = size.lerp(moved.abs(), (SIZE_PACE * share_per_unit * e.abs()).clamp_max(1))

    # A limit that is met while its multiplier rests teaches nothing about the sizes. One that is
    # met by a surprising margin has been loosened, and the multiplier becomes young again.
    rests = (moved == center) & (push <= 0)
    older = (age + 1).clamp_max(OLDEST)
    older = torch.where(rests | (push < 0), older * (1 - surprise.square()).clamp_min(0), older)
    age = torch.where(rests & is_first, age + AGEING_WHILE_MET, older)
    learned = torch.where(rests, kept, torch.stack([square, mean, size, peak]))
    return torch.cat([age[None], learned]), moved, values
