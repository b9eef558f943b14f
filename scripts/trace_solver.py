"""Hashes every point at which the solvers call the objective, and their results.

A change that should leave the solvers' behaviour alone must leave these hashes alone:

    python scripts/trace_solver.py --out before.json       # at the parent commit
    python scripts/trace_solver.py --against before.json   # with the change

The hashes depend on the processor and on torch's version, so none are stored in the repository.
"""

import argparse
import hashlib
import json
import sys
import warnings
from pathlib import Path

import torch

from support.convergence.traced import cases


class Trace:
    """A running hash of tensors and plain values."""

    def __init__(self) -> None:
        self._hash = hashlib.sha256()

    def __call__(self, *values: object) -> None:
        for value in values:
            if isinstance(value, list | tuple):
                self(*value)
            elif isinstance(value, torch.Tensor):
                self._hash.update(value.detach().double().numpy().tobytes())
            else:
                self._hash.update(repr(value).encode())

    def digest(self) -> str:
        return self._hash.hexdigest()[:16]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, help="write the hashes to this file")
    parser.add_argument("--against", type=Path, help="compare with the hashes in this file")
    parser.add_argument("--only", default="", help="run the cases whose names contain this text")
    flags = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    expected = json.loads(flags.against.read_text()) if flags.against else None

    found, differing = {}, 0
    for name, run in cases():
        if flags.only not in name:
            continue
        torch.manual_seed(0)
        summary = run(trace := Trace())
        found[name] = f"{trace.digest()} {summary}"
        if expected is None:
            print(f"{name}: {found[name]}", flush=True)
        elif found[name] != expected.get(name):
            differing += 1
            print(f"{name}: was {expected.get(name)}, is {found[name]}", flush=True)
    if flags.out:
        flags.out.write_text(json.dumps(found, indent=1))
    if expected is not None:
        print(f"{differing} of {len(found)} traces differ")
    sys.exit(1 if differing else 0)


if __name__ == "__main__":
    main()
