"""The rule behind `Multipliers(lr="auto")` for inequalities and equalities.

Each call moves a multiplier by a share of its own size for every typical violation, which makes the
rule independent of the units of the loss and of the constraint. Everything else follows from the
multiplier's age, which is roughly its number of calls so far. The share falls as 1 / age, and the
averages reach back over a fixed part of the age. So a young multiplier finds its size in tens of
calls, and one whose model needs many calls to respond has become cautious by the time that it does.
"""

from collections.abc import Callable

import torch
from torch import Tensor

# The rows of the statistics, which have a column for each multiplier. The typical violation is the
# root of `mean_square`. `peak` is the largest typical violation that pushed away from zero, and is
# 0 until the first violation.
ROWS = ("age", "mean_square", "mean", "size", "peak")

# The share is a sum of two terms, each of which starts at SHARE and has halved at AGE. The search
# acts only while the violation is lasting, near its peak, and not improving. Tracking always acts.
SEARCH_SHARE, SEARCH_AGE = 1.0, 10
TRACKING_SHARE, TRACKING_AGE = 0.08, 70
# The age stops here, so that a multiplier can follow a slow drift for ever.
OLDEST = 1000
# A call before the first violation adds this much to the age, up to the second number. A model that
# needs many calls to reach its limit, as under gradient accumulation, will also respond slowly.
AGEING_WHILE_MET, OLDEST_WHILE_MET = 0.5, 300
# The parts of the age over which the mean square and the mean reach back. The violation is
# improving if its recent size is below its older mean, and by this much the search is halved.
RECENT, OLDER = 0.1, 0.6
IMPROVEMENT = 1e-3
# The size follows a shrinking multiplier at this part of its pace, and so outlasts a visit to zero.
SIZE_PACE = 0.5
# Until OLDEST the peak fades with this power of the age, since early violations are the largest.
PEAK_FADING = 0.25
# Tracking measures a violation in typical ones, but at OLDEST in no less than this part of the
# peak. So its steps shrink as the violation vanishes, and the multiplier comes to rest.
LEAST_OF_PEAK = 0.5
# By what share of its size a peak violation puts the value ahead of the center, per `optimism`.
LEAD = 0.15
# Size times peak is in units of the loss. The first number is the guess from which the search
# starts. Above the second a multiplier grows only linearly, so that it stays finite.
FIRST_TERM, LARGEST_TERM = 0.01, 1e6
# A violation counts as at most this many peaks. A larger one is an outlier, or the limit has
# changed, or the multiplier has made the model's optimizer unstable, and is then divided by CUT.
SURPRISE, CUT = 20, 4.0


def move(
    statistics: Tensor,
    e: Tensor,
    center: Tensor,
    optimism: float,
    largest_guess: float,
    step: Callable[[Tensor, Tensor, Tensor], Tensor],
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the statistics, the center and the values after a call with the violations `e`.

    `step(point, direction, rate)` takes a proximal step.
    """
    age, square, mean, size, peak = statistics
    tiny = torch.finfo(e.dtype).tiny ** 0.5
    e = e.clamp(-1 / tiny, 1 / tiny)  # Its square must be finite, even for a limit such as 1e30.
    size = size.maximum(center.abs())
    peak = torch.where(size > 0, peak, 0.0)  # Earlier releases also gathered it for a met limit.
    is_first, before = peak == 0, square.sqrt()
    push = e * center.sign()  # It is positive if the violation leads away from zero.

    # What is kept if the limit is met and the multiplier rests. Until the first violation, the
    # averages follow the slack. A slack of surprising size later means that the limit has been
    # loosened, and the multiplier becomes young again.
    surprise = e.abs() / (SURPRISE * peak).clamp_min(tiny)
    remembered = (1 - surprise.square()).clamp_min(0)
    waited = (age + AGEING_WHILE_MET).clamp_max(OLDEST_WHILE_MET)
    slack = _averages(square, mean, e, age / AGEING_WHILE_MET)
    at_rest = torch.where(
        is_first,
        torch.stack([waited, *slack, size, peak]),
        torch.stack([(age + 1).clamp_max(OLDEST) * remembered, square, mean, size, peak]),
    )
    # The wait counts as far as the slack had shrunk, and so not if a steady limit is tightened.
    approach = (1 - before / mean.abs().clamp_min(tiny)).clamp_min(0)
    age = torch.where(is_first, approach * age.clamp_max(OLDEST_WHILE_MET), age.clamp_max(OLDEST))

    # One surprise may be an outlier, and leaves the peak below the typical violation. A second one
    # is a blow-up of the model. Then the multiplier is cut, and left out of this call's loss.
    is_rising = before >= 0.99 * peak
    excess = torch.where(is_first, 1.0, surprise.clamp_min(1))
    blows_up = (excess > 1) & (push > 0) & (before > 1.1 * peak)
    cut = torch.where(blows_up, CUT, torch.ones_like(e))
    e, start, size = e / excess, center / cut, size / cut

    square, mean = _averages(square, mean, e, torch.where(is_first, 0.0, age))
    typical, magnitude = square.sqrt().clamp_min(tiny), e.abs()
    peak = peak * (1 - PEAK_FADING * (1 - age / OLDEST) / (SEARCH_AGE + age))
    peak = torch.where((push >= 0) & (excess == 1) | blows_up, peak.maximum(typical), peak)
    largest = peak.maximum(typical)

    # A violation that has not changed yet may be a rounding error, and says nothing of its units.
    youth = SEARCH_AGE / (SEARCH_AGE + age)
    unit = torch.where(square == mean.square(), largest.clamp_min(1), largest)
    unit = unit.maximum(magnitude * excess)
    guess = youth * (FIRST_TERM / unit).clamp_max(largest_guess)
    scale = size.maximum(guess).minimum(LARGEST_TERM / largest)

    # This ratio is 1 for a constant violation, less for noise, and more for one that improves.
    lasting = mean.abs() / typical
    improvement = torch.where((push > 0) & (e * mean.sign() > 0), lasting - 1, 0.0).clamp_min(0)
    search = SEARCH_SHARE * youth * lasting.clamp_max(1) / (1 + improvement / IMPROVEMENT)
    # A rare large violation is measured by those before it. Otherwise it would count for too
    # little, and the limit would hold for the median and not for the mean.
    measure = torch.where(is_rising, typical, before.maximum(magnitude / SURPRISE))
    measure = measure.maximum(LEAST_OF_PEAK * largest * age / OLDEST).clamp_min(tiny)
    share = search / largest + TRACKING_SHARE * TRACKING_AGE / (TRACKING_AGE + age) / measure

    e = torch.where(blows_up, 0.0, e)
    moved = step(start, e, share * scale)
    lead_rate = optimism * LEAD * scale / largest
    values = torch.where(blows_up, 0.0, moved)
    values = step(values, e.clamp(-largest, largest), lead_rate.clamp_min(tiny))
    size = size.lerp(moved.abs(), (SIZE_PACE * share * e.abs()).clamp_max(1))

    # Between rare large violations a call tells little, and the search must outlast such calls.
    told = lasting.maximum(magnitude / typical).clamp_max(1).square()
    age = (age + torch.where(mean * center.sign() > 0, told, 1.0)).clamp_max(OLDEST)
    age = torch.where(push < 0, age * remembered, age)
    rests = (moved == center) & (push <= 0)
    return torch.where(rests, at_rest, torch.stack([age, square, mean, size, peak])), moved, values


def after_edits(statistics: Tensor, is_edited: Tensor) -> Tensor:
    """Forget the size of each multiplier that the user has overwritten."""
    age, square, mean, size, peak = statistics
    return torch.stack([age, square, mean, torch.where(is_edited, 0.0, size), peak])


def _averages(square: Tensor, mean: Tensor, e: Tensor, calls: Tensor) -> tuple[Tensor, Tensor]:
    """Return the recent mean square and the older mean, which have seen `calls` before `e`."""
    return square.lerp(e.square(), 1 / (1 + RECENT * calls)), mean.lerp(e, 1 / (1 + OLDER * calls))
