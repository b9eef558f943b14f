"""Show that every test in tests/optim/test_theorems.py fails when an update is wrong.

Each fault below is planted in a temporary copy of the package. The run fails if a fault goes
unnoticed, or if a test notices none.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# The file, the right text, the wrong text, and the tests that it concerns.
FAULTS = {
    "maximize is ignored": (
        "_kernels/blocks.py",
        '-1.0 if group["maximize"] else 1.0',
        "1.0",
        "gda or theorem_4_1 or theorem_9_curved or ergodic_lemma",
    ),
    "steps go uphill": (
        "_kernels/blocks.py",
        "-1.0 if group",
        "-1.0 if not group",
        "wei_theorem_7",
    ),
    "extra-gradient steps from the midpoint": (
        "_engine/scheme.py",
        "return block.state[ANCHOR]",
        "return None",
        "extra or propositions or clairvoyant",
    ),
    "the optimism term is dropped": (
        "optim/_optimistic.py",
        "omega = optimism * block.saved",
        "omega = 0.0",
        "optimistic or propositions or ogaprox",
    ),
    "the optimistic step has the wrong sign": (
        "optim/_optimistic.py",
        "geometry.mirror_step(z, d, block.lr * omega, center)",
        "geometry.mirror_step(z, d, -block.lr * omega, center)",
        "wei",
    ),
    "the optimistic step starts from the point before its projection": (
        "optim/_optimistic.py",
        "        geometry.mirror_step(center, d, block.lr)\n",
        "        d.add_to(center, -block.lr)\n",
        "wei_lemma",
    ),
    "OGAProx's x answers the old y": (
        "optim/_ogaprox.py",
        "hook(old, fixed, tau)",
        "hook(old, sweep.rollback.backups[:1], tau)",
        "ogaprox",
    ),
    "OGAProx's steps do not adapt": (
        "optim/_ogaprox.py",
        "step_factor=factor * theta",
        "step_factor=factor",
        "ogaprox",
    ),
    "the resolvent takes half the step": (
        "prox/_resolvent.py",
        "identity + step * matrix",
        "identity + step * matrix / 2",
        "proximal_point",
    ),
    "the average is of iterates, not midpoints": (
        "optim/_extragradient.py",
        "averages_midpoints=True",
        "averages_midpoints=False",
        "midpoints",
    ),
}


def failing_tests(file: str, right: str, wrong: str, selection: str) -> set[str]:
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "copy")
        shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "data", "docs", "runs"))
        path = copy / "torch_minmax" / file
        source = path.read_text(encoding="utf-8")
        if source.count(right) != 1:
            sys.exit(f"{file} does not hold {right!r} exactly once; update FAULTS")
        path.write_text(source.replace(right, wrong), encoding="utf-8")
        command = [
            sys.executable,
            "-m",
            "pytest",
            "--tb=no",
            "tests/optim/test_theorems.py",
            "-k",
            selection,
        ]
        environment = {**os.environ, "PYTHONPATH": str(copy), "OMP_NUM_THREADS": "1"}
        run = subprocess.run(command, cwd=copy, env=environment, capture_output=True, text=True)
    return set(re.findall(r"^FAILED \S+::(\w+)", run.stdout, re.M))


def main() -> None:
    source = (ROOT / "tests/optim/test_theorems.py").read_text(encoding="utf-8")
    idle, unnoticed = set(re.findall(r"^def (test_\w+)", source, re.M)), []
    for name, fault in FAULTS.items():
        failed = failing_tests(*fault)
        print(f"{name}: noticed by {len(failed)}", *sorted(failed), sep="\n    ", flush=True)
        idle -= failed
        unnoticed += [name] * (not failed)
    if idle or unnoticed:
        sys.exit(f"faults unnoticed: {unnoticed}; tests that noticed none: {sorted(idle)}")
    print("Every fault is noticed, and every test notices one.")


if __name__ == "__main__":
    main()
