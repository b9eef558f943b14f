"""Finds the object that drives an optimizer without telling it."""

import gc
import sys
from typing import Any


def live_instances(module: str, class_name: str) -> list[Any]:
    """All objects of a class or its subclasses; none if its module was never imported.

    This asks the garbage collector, which takes some milliseconds, so keep it out of every step.
    """
    if module not in sys.modules:
        return []
    classes = [getattr(sys.modules[module], class_name)]
    for known in classes:
        classes.extend(known.__subclasses__())
    return [found for found in gc.get_referrers(*classes) if issubclass(type(found), classes[0])]
