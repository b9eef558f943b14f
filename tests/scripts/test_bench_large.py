"""The large benchmark's errors are true gaps, and its peers solve the same problems as `solve`."""

import numpy as np
import pytest
import torch

import bench_large
from support.convergence import large

SMALL = {
    "median": lambda rng: large.median_regression(*large.measurements(rng, 600, 3)),
    "svm": lambda rng: large.svm(
        torch.tensor(rng.normal(size=(40, 3))), torch.tensor(rng.choice([-1.0, 1.0], 40)), 1e-2
    ),
    "robust": lambda rng: large.robust_regression(*large.measurements(rng, 20, 2)),
    "denoising": lambda rng: large.denoising(rng, 5),
    "inpainting": lambda rng: large.inpainting(rng, 5),
}


@pytest.mark.parametrize("name", SMALL)
def test_every_method_closes_the_gap(name):
    instance = SMALL[name](np.random.default_rng(0))
    if "PyProximal" in instance.peers:
        pytest.importorskip("pyproximal")
    assert instance.error(*instance.players[:2]) > 1e-2
    for *_, error, _ in bench_large.rows_for(name, instance, rounds=1):
        assert -1e-8 < float(error) <= (instance.target or 1e-5)
