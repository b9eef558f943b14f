"""What a step costs on a GPU grows with its blocks, not with its tensors. On fake tensors."""

import pytest
import torch

import torch_minmax as tm
from cases import BETAS, Case, SharpnessAwareAdam, SharpnessAwareSGD, assert_near
from support.launches import SETUPS, cost, iteration
from torch_minmax import prox
from torch_minmax._kernels.vector import Vector


def with_a_monitor_before_its_log(model):
    """The third iteration is the one whose gradients are kept for the angle at the fourth."""
    optimizer = tm.ExtraGradient(model.parameters(), maximize=True, weight_decay=0.1)
    tm.ConvergenceMonitor(optimizer, None, every=4)
    return lambda: [optimizer.step() for _ in range(2)]


def two_players_in_ogaprox(model):
    opponents = [param.detach().clone() for param in model.parameters()]
    for opponent in opponents:
        opponent.grad = torch.zeros_like(opponent)
    groups = [{"params": model.parameters()}, {"params": opponents, "maximize": True}]
    optimizer = tm.OGAProx(groups, normalize=True)
    return lambda: [optimizer.step() for _ in range(2)]


def with_the_average_as_a_target(model):
    optimizer = tm.OptimisticAdam(model.parameters())
    average = tm.IterateAverage(optimizer, 0.9, params=list(model))

    def iterate():
        with average.applied():
            pass
        optimizer.step()

    return iterate


PROXES = [prox.NonNegative(), prox.L1(0.3), prox.SquaredL2(2.0, prox.Box(-0.4, 0.5))]
MORE = {
    **{f"capturable {each}": iteration(capturable=True, prox=each) for each in PROXES},
    "decay": iteration(tm.ExtraAdam, weight_decay=0.1, decoupled_weight_decay=True, amsgrad=True),
    "momentum": iteration(tm.ExtraGradient, momentum=0.5, maximize=True, prox=PROXES[1]),
    **{
        f"normalize {each}": iteration(tm.OptimisticGDA, normalize=True, prox=each)
        for each in PROXES
    },
    "normalize": iteration(tm.OptimisticGDA, normalize=True, capturable=True, weight_decay=0.1),
    "normalize in stages": iteration(tm.ExtraGradient, normalize=True, momentum=0.5),
    "normalize in inner steps": iteration(tm.ClairvoyantEG, inner_steps=3, normalize=True),
    "sharpness": iteration(SharpnessAwareSGD, momentum=0.9, nesterov=True, weight_decay=0.1),
    "adaptive sharpness": iteration(SharpnessAwareAdam, adaptive=True),
    "OGAProx": two_players_in_ogaprox,
    "inner steps": iteration(tm.ClairvoyantEG, inner_steps=3),
    "a monitor before its log": with_a_monitor_before_its_log,
    "the average as a target": with_the_average_as_a_target,
    "a slow point in a box": iteration(part="lookahead", prox=PROXES[0]),
}
on_fake_cuda = pytest.mark.skipif(
    torch.__version__ < "2.7", reason="this torch cannot index a fake CUDA tensor"
)


@on_fake_cuda
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("name", [*SETUPS, *MORE])
def test_three_times_the_tensors_cost_no_more(name, dtype):
    if dtype == torch.bfloat16 and "Scaler" in name:
        dtype = torch.float16
    few, many = (cost((SETUPS | MORE)[name], [(3, 5)] * n, [(4,)] * n, dtype) for n in (2, 6))
    assert few == many and many[0] > 0
    assert many[1] == (name in ("a GradScaler", "check_finite=True"))


@on_fake_cuda
def test_on_a_gpu_only_large_tensors_take_the_compiled_pass():
    def launches(size, count):
        return cost(SETUPS["fused=True"], [(size,)] * count, [])[0]

    assert launches(1 << 19, 5) == launches(1 << 19, 2) == launches(8, 2)
    assert launches(1 << 20, 5) == launches(1 << 20, 2) + 3


@pytest.mark.parametrize("capturable", [False, True])
@pytest.mark.parametrize("operator", [None, *PROXES])
def test_a_gpus_operators_give_what_each_tensor_gets_alone(operator, capturable, monkeypatch):
    """Some parameters join late, so that their flags differ from the others'."""
    monkeypatch.setattr(Vector, "_is_batched", lambda self: len(self) > 1)
    case = Case(tm.OptimisticAdam, {"betas": BETAS, "prox": operator})
    draws = torch.randn(6, 10, 7, dtype=torch.float64)
    together, alone = ([row.clone() for row in draws[0]] for _ in range(2))
    optimizers = [case.build(together, [], capturable=capturable)]
    optimizers += [case.build([param], []) for param in alone]
    for count, gradients in enumerate(draws[1:]):
        for index, gradient in enumerate(gradients):
            together[index].grad = alone[index].grad = gradient if index < 5 + 2 * count else None
        for optimizer in optimizers:
            optimizer.step()
    assert_near(together, alone)
