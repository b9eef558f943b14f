"""`IterateAverage`."""

import numpy as np
import pytest
import torch

import torch_minmax as tm
from cases import (
    FOLLOWED,
    PLAIN,
    Case,
    Game,
    assert_identical,
    assert_near,
    over,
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
        of_midpoints = decay is None and hasattr(case.method, "extrapolation")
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
