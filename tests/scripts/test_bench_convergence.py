"""What the convergence benchmark's results rest on."""

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import bench_convergence
from cases import assert_near
from support.convergence import baselines, linear
from support.convergence.problems import FAMILIES


@pytest.mark.parametrize("family", ["ridge regression", "multi-kernel SVM", "Lagrangian"])
@pytest.mark.parametrize("method", baselines.METHODS)
def test_the_benchmarks_baselines_are_the_packages_optimizers(family, method):
    problem = FAMILIES[family](np.random.default_rng(0), 0.2)
    flat = baselines.Flat(problem)
    rates = np.array([0.1, 0.3]) / flat.lipschitz()
    calls, _, zs, _ = next(step for step in baselines.race(method, flat, rates) if step[0] > 20)
    optimizer, closure = bench_convergence.package_optimizer(method, problem, rates[1])
    for _ in range(calls - 1):  # the last call only measures the residual
        closure()
        optimizer.step()
    assert_near([torch.cat([group["params"][0] for group in optimizer.param_groups])], [zs[1]])


@pytest.mark.parametrize("family", FAMILIES)
def test_the_benchmarks_fields_are_monotone_gradients(family):
    rng = np.random.default_rng(0)
    problem = FAMILIES[family](rng, 0.2)
    flat = baselines.Flat(problem)
    z, w = flat.project(flat.start + rng.normal(size=(2, len(flat.start))))
    assert (flat.field(z) - flat.field(w)) @ (z - w) >= -1e-9
    # A gradient's Jacobian is symmetric.
    signs, (u, v) = np.sign(len(problem.x0) - 0.5 - np.arange(len(z))), rng.normal(size=(2, len(z)))
    along_u, along_v = (
        signs * (flat.field(z + 1e-6 * d) - flat.field(z - 1e-6 * d)) for d in (u, v)
    )
    assert along_u @ v == pytest.approx(along_v @ u, rel=1e-5)


def test_the_criterion_for_lps_vanishes_at_the_answer_of_highs_alone(tmp_path):
    lp = linear.badly_scaled(np.random.default_rng(0), 0.3)
    arrays = dict(c=lp.c, A_ub=lp.A, b_ub=lp.b, A_eq=lp.A[:0], b_eq=lp.b[:0])
    np.savez(tmp_path / "lp.npz", **arrays, bounds=np.c_[lp.low, lp.high])
    flat, answer = baselines.Flat(linear.read(tmp_path / "lp.npz").lagrangian()), linprog(*lp[:3])
    z = np.r_[answer.x, -answer.ineqlin.marginals]
    assert flat.residual(z, flat.field(z)) < 1e-10 < 1e-4 < flat.residual(2 * z, flat.field(2 * z))
    np.savez(tmp_path / "lp.npz", **arrays)
    with pytest.raises(ValueError, match="lp.npz"):
        linear.read(tmp_path / "lp.npz")
