"""Decides which values are black and white, and checks that the pictures have any contrast."""

from typing import Any

import torch
from torch import Tensor

from ..limits import DataError
from .listing import warn

# An extreme value marks missing data if it lies this many times the others' range away from them.
NO_DATA_DISTANCE = 2
# A picture with no level below this is invisible on a white ground.
NEARLY_WHITE = 200
# Pictures with no level above this are masks or labels, and are stretched.
BRIGHTEST_LABEL = 31
# Standard deviations, in levels of 255, below which pictures are blank or of low contrast.
BLANK = 2
LOW_CONTRAST = 20


class Extremes:
    """The two lowest and the two highest of all the values that were added."""

    def __init__(self) -> None:
        self._values: list[float] = []

    def add(self, values: Any) -> None:
        low, high = values.min(), values.max()
        inner = values[(values > low) & (values < high)]
        found = [low, high, *((inner.min(), inner.max()) if inner.size else ())]
        ordered = sorted({*self._values, *map(float, found)})
        self._values = sorted({*ordered[:2], *ordered[-2:]})

    def range(self, skip_no_data: bool = True) -> tuple[float, float]:
        """Return the lowest and highest value, apart from marks such as −9999 for no data."""
        low, high = self._values[0], self._values[-1]
        if not skip_no_data or len(self._values) < 4:
            return low, high
        inner_low, inner_high = self._values[1:3]
        distance = NO_DATA_DISTANCE * (inner_high - inner_low)
        if inner_low - low > distance:
            print(f"Taking {low:g} as a mark for missing data, and drawing it black")
            low = inner_low
        if high - inner_high > distance:
            print(f"Taking {high:g} as a mark for missing data, and drawing it white")
            high = inner_high
        return low, high


def stretch_masks(pixels: Tensor) -> None:
    """Spread masks, whose bytes are small labels such as 0 and 1, over all levels in place."""
    brightest = int(pixels.max())
    if 0 < brightest <= BRIGHTEST_LABEL and pixels.min() == 0:
        print(f"No level is above {brightest}, as in masks; taking {brightest} as white")
        for chunk in pixels.split(1024):
            chunk.copy_((chunk * (255 / brightest)).round())


def check_contrast(pixels: Tensor, source: str, refuse_blank: bool) -> None:
    """Warn of faint pictures. With `refuse_blank`, raise if they are nearly all of one colour."""
    sample = pixels[:: max(1, len(pixels) // 100)].flatten(2)
    spreads, means = zip(*(torch.std_mean(picture.float(), 1) for picture in sample), strict=True)
    within, means = torch.stack(spreads).amax(1).median(), torch.stack(means)
    between = (means - means.median(0).values).abs().amax(1).quantile(0.6)
    advice = (
        "A transparent ground, a mark for missing data or a wrong range of values can cause that; "
        "convert them to ordinary 8-bit pictures"
    )
    if refuse_blank and within < BLANK and between < BLANK:
        raise DataError(
            f"most pictures of --data {source} are blank, all near level {means.median():.0f} of "
            f"255. {advice}"
        )
    if within <= LOW_CONTRAST:
        warn(f"most pictures of --data {source} have little contrast; see real.png. {advice}")
