"""`IterateAverage`."""

import copy

import numpy as np
import pytest
import torch
from torch import nn

import torch_minmax as tm
from cases import (
    FOLLOWED,
    PLAIN,
    Case,
    Game,
    assert_identical,
    assert_near,
    over,
    through_file,
)


@over(FOLLOWED)
@pytest.mark.parametrize("decay", [None, 0.8])
def test_average_against_its_weights(case, decay):
    if case.method is tm.OGAProx:  # whose own weights test_theorems.py checks
        case = Case(tm.OGAProx, {**case.options, "strong_concavity": 0})
    game, twin, seen = Game(case), Game(case), []
    average = tm.IterateAverage(game.opt, decay)
    for _ in range(6):
        game.opt.step(game.closure)
        midpoint = twin.run(case.stages - 1).points()
        of_midpoints = decay is None and case.method in (tm.ExtraGradient, tm.ExtraAdam)
        seen.append(np.array(midpoint if twin.run(1) and of_midpoints else twin.points()))
        weights = (decay or 1.0) ** np.arange(len(seen))[::-1]
        with average.applied():
            assert_near(game.points(), np.average(seen, 0, weights))
        assert_identical(game.points(), twin.points())


def test_average_weights_do_not_overflow():
    game = Game(Case(tm.OGAProx, {"coupling_prox": lambda xs, *_: [xs[0] + 1], "theta": 0.01}, 0.0))
    average = tm.IterateAverage(game.opt, params=game.x)
    last = game.run(200).points()
    with average.applied():
        assert_near(game.points(), [last[0] - 1 / 99, last[1]])


def test_applied_restores_after_an_error_and_refuses_a_step():
    game = Game(PLAIN[2], torch.bfloat16)
    average = tm.IterateAverage(game.opt)
    before = game.run(5).snapshot()
    with pytest.raises(RuntimeError, match="cannot step inside"), average.applied():
        game.run(1)
    assert_identical(game.snapshot(), before)


@over(FOLLOWED)
def test_power_against_its_closed_form(case):
    game, seen = Game(case), []
    average = tm.IterateAverage(game.opt, power=2.5)
    for _ in range(6):
        seen.append(np.array(game.run(case.stages).points()))
        state = through_file(average.state_dict())
        average = tm.IterateAverage(game.opt)
        average.load_state_dict(state)
    with average.applied():
        assert_near(game.points(), np.average(seen, 0, np.diff(np.arange(7) ** 3.5)))
    with pytest.raises(ValueError, match="not both"):
        tm.IterateAverage(game.opt, 0.9, power=1)


def normalised_run(method=tm.OptimisticAdam, **options):
    """A model with BatchNorm, its average, and the mean of its state_dicts."""
    model = nn.Sequential(nn.Linear(3, 2), nn.BatchNorm1d(2)).double()
    model.register_buffer("mask", torch.tensor([-torch.inf, 0.0]).double())
    optimizer, states = method(model.parameters(), lr=0.1), []
    average = tm.IterateAverage(optimizer, **{"params": model, **options})
    for _ in range(5):
        optimizer.zero_grad()
        model(torch.randn(8, 3).double()).sin().sum().backward()
        optimizer.step()
        states.append(copy.deepcopy(model.state_dict()))
    means = {key: sum(state[key] for state in states) / 5 for key in states[0]}
    return model, average, {**means, "1.num_batches_tracked": torch.tensor(5)}


@pytest.mark.parametrize("method", [tm.OptimisticAdam, torch.optim.SGD])
def test_every_way_to_take_the_model_out_gives_the_average(method):
    model, average, expected = normalised_run(method)
    before, address = copy.deepcopy(model.state_dict()), model[0].weight.data_ptr()
    average.load_state_dict(through_file(average.state_dict()))
    with average.applied():
        taken = [model.state_dict(), copy.deepcopy(model).state_dict()]
    for state in *taken, average.copy_of(model).state_dict():
        assert_near(state.values(), expected.values())
    with average.applied():
        model(torch.randn(8, 3).double())
        model.float().mask = torch.zeros(5)
    assert_identical(model.state_dict(), before)
    assert model[0].weight.data_ptr() == address


def test_copy_of_objects_to_what_would_not_be_the_average():
    model, average, _ = normalised_run(params=None)
    with pytest.warns(RuntimeWarning, match="params=module"):
        average.copy_of(model)
    with pytest.raises(ValueError, match="none of the averaged"):
        average.copy_of(copy.deepcopy(model))
