"""The flags that all comparisons share."""

import argparse
from collections.abc import Collection
from pathlib import Path

import torch

from flag_checks import OneLineParser, checked, count, positive

_seed = checked(int, "a whole number from 0 to 2147483647", lambda value: 0 <= value < 2**31)


def _device(name: str) -> torch.device:
    try:
        torch.zeros(1, device=name).item()
    except (RuntimeError, AssertionError, AttributeError, ImportError) as error:
        reason = str(error).partition("\n")[0].partition(". ")[0][:100]
        raise argparse.ArgumentTypeError(f"{name} cannot be used ({reason}); try cpu") from error
    return torch.device(name)


class Parser(OneLineParser):
    """A parser with the shared flags, to which a game adds its own.

    Args:
        description: the first lines of --help.
        methods: the names that --methods accepts.
        evaluations: the default budget, or words for --help if the game sets it after parsing.
    """

    def __init__(self, description: str, methods: Collection[str], evaluations: int | str) -> None:
        super().__init__(description=description)
        add = self.add_argument_group("the comparison").add_argument
        names = f"any of {', '.join(methods)}"
        add("--methods", nargs="+", action="extend", choices=methods, metavar="NAME", help=names)
        rate = "one learning rate for all methods (default: each has its own)"
        add("--lr", type=positive, metavar="RATE", help=rate)
        tune = "first search for each method's best rate, from its own or --lr, on another seed"
        add("--tune", action="store_true", help=tune)
        add("--seeds", type=count, default=1, metavar="K", help="runs of each method (default: 1)")
        add("--seed", type=_seed, default=0, metavar="FIRST", help="the first seed (default: 0)")
        budget = f"the gradients that each player may use in a run (default: {evaluations})"
        default = evaluations if isinstance(evaluations, int) else None
        add("--evaluations", type=count, default=default, metavar="N", help=budget)
        add(
            "--device", type=_device, default="cpu", metavar="D", help="such as cuda (default: cpu)"
        )
        add("--out", type=Path, metavar="DIR", help="the folder for results (default: under runs/)")
