"""A list of modules does what a `ModuleList` of them does."""

import copy
import warnings

import pytest
import torch
from torch import nn

import torch_minmax as tm
from cases import assert_identical, assert_near

ROWS = torch.linspace(-2, 2, 16).view(8, 2).sin()


def averaged(modules, given, loss):
    optimizer = tm.OptimisticAdam(modules.parameters(), 0.1)
    average = tm.IterateAverage(optimizer, params=given())
    for _ in range(3):
        optimizer.zero_grad()
        tm.backward((loss(), given()))
        optimizer.step()
    states = [each.state_dict() for each in (average, *average.copy_of(given()))]
    states[0].pop("order", None)  # Only a list records it.
    return states


def replayed(modules, given, loss):
    closure = tm.repeatable(loss, given())
    return [closure().detach() for _ in range(2)]


USES = [
    averaged,
    replayed,
    lambda _, given, loss: tm.metrics.worst_case(loss, given(), steps=4, held_out=loss),
    lambda modules, given, loss: tm.metrics.worst_case(loss, modules[2], given(), steps=4),
    lambda _, given, loss: tm.stepsizes.estimate_lipschitz(lambda: loss().backward(), given()),
]


@pytest.mark.filterwarnings("ignore:.*worst_case", "ignore:loss.. gives")
@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("kind", [list, iter])
def test_each_function_takes_a_list_in_which_two_modules_share_a_weight(use, kind):
    def outcome(kind):
        torch.manual_seed(0)
        modules = nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2), nn.Linear(2, 2))
        modules[2].weight = modules[0].weight
        result = use(modules, lambda: kind(list(modules)), lambda: modules(ROWS).sin().mean())
        return copy.deepcopy([result, modules.state_dict()])

    assert_identical(outcome(kind), outcome(nn.ModuleList))


def test_modules_and_tensors_in_one_list():
    layer, scale = nn.BatchNorm1d(2), torch.ones((), requires_grad=True)
    optimizer = torch.optim.SGD([*layer.parameters(), scale], 0.5)
    average = tm.IterateAverage(optimizer, params=[scale, layer])
    for _ in range(3):
        optimizer.zero_grad()
        tm.backward((scale + layer(ROWS).mean(), [layer, scale]))
        optimizer.step()
    with average.applied():
        assert_near([scale, layer.bias], [0, [-0.5, -0.5]], 1e-6)
    assert len(average.state_dict()["buffers"]) == 2
    with pytest.raises(TypeError, match="list of modules, got Tensor"):
        average.copy_of([layer, scale])


def twins():
    a, b = nn.Linear(2, 2), nn.Linear(2, 2)
    optimizer = torch.optim.SGD([*a.parameters(), *b.parameters()], 0.1)
    b(a(ROWS)).sum().backward()
    return a, b, optimizer


def test_an_average_does_not_load_into_modules_in_another_order():
    a, b, optimizer = twins()
    saved, same, swapped = (
        tm.IterateAverage(optimizer, params=order) for order in ([b, a], [b, a], [a, b])
    )
    optimizer.step()
    state, expected = copy.deepcopy([saved.state_dict(), a.state_dict()])
    optimizer.step()
    before = copy.deepcopy(swapped.state_dict())
    with pytest.raises(ValueError, match="another order"):
        swapped.load_state_dict(state)
    assert_identical(swapped.state_dict(), before)
    same.load_state_dict(state)
    assert_identical(same.copy_of(a).state_dict(), expected)


def test_copying_a_list_warns_of_a_trained_module_that_has_no_average():
    a, b, optimizer = twins()
    average = tm.IterateAverage(optimizer, params=a)
    with pytest.warns(Warning, match="module 1 of the list"):
        average.copy_of([a, b])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        average.copy_of([a, nn.ReLU(), b.requires_grad_(False)])
    with pytest.raises(TypeError, match="list of modules, got dict"):
        average.copy_of({"generator": a})


def test_solve_gives_its_objective_copies_of_the_modules():
    layers, one = [nn.Linear(1, 1, bias=False).double() for _ in range(2)], torch.ones(1).double()

    def objective(pair, y):
        a, b = (layer(one) for layer in pair)
        return (a.square() + b.square() + y * (a + 2 * b - 5)).sum()

    result = tm.solve(objective, layers, 0 * one)
    assert_near([layer.weight for layer in result.x], [[[1]], [[2]]], 1e-5)
    assert all(layer.weight.abs() < 1 for layer in layers)
    with pytest.raises(TypeError, match="z0 must be a tensor"):
        tm.solve_vi(lambda z: z, layers)
