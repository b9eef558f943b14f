"""Ships examples/ inside the package, as data. All other settings are in setup.cfg."""

from pathlib import Path

from setuptools import find_packages, setup

EXAMPLES = "torch_minmax._examples"
folders = {script.parent.parts[1:] for script in Path("examples").rglob("*.py")}

setup(
    packages=[
        *find_packages(include=["torch_minmax*"]),
        *(".".join([EXAMPLES, *folder]) for folder in sorted(folders)),
    ],
    package_dir={"torch_minmax": "torch_minmax", EXAMPLES: "examples"},
)
