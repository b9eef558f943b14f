"""Ships examples/ inside the package, as data. All other settings are in setup.cfg."""

from setuptools import find_packages, setup

setup(
    packages=[
        *find_packages(include=["torch_minmax*"]),
        "torch_minmax._examples",
        "torch_minmax._examples.gan_parts",
    ],
    package_dir={"torch_minmax": "torch_minmax", "torch_minmax._examples": "examples"},
)
