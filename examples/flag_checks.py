"""Refuses a bad flag in one line, which says what is wanted."""

import argparse
import math
import sys
from collections.abc import Callable
from typing import Any, NoReturn


class OneLineParser(argparse.ArgumentParser):
    """Leaves out the usage, which would bury the error."""

    def error(self, message: str) -> NoReturn:
        sys.exit(f"error: {message}")


def checked(kind: type, wanted: str, test: Callable[[Any], bool]) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            if math.isfinite(value := kind(text)) and test(value):
                return value
        except (ValueError, OverflowError):
            pass
        raise argparse.ArgumentTypeError(f"must be {wanted}, got {text!r}")

    return parse


positive = checked(float, "a number above 0", lambda value: value > 0)
weight = checked(float, "a number of at least 0", lambda value: value >= 0)
count = checked(int, "a whole number above 0", lambda value: 0 < value < 2**63)
