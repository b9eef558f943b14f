"""Bad input gets a clear error and leaves parameters and state as they were."""

import inspect
import math

import pytest
import torch

import torch_minmax as tm
from cases import (
    ALL,
    EACH,
    HOOKED,
    PLAIN,
    SHARPNESS,
    Case,
    Game,
    assert_identical,
    coupling,
    over,
    shrink,
)
from torch_minmax import prox

BAD = {
    "lr": [-1.0, math.nan, math.inf, torch.tensor(-1.0), torch.ones(2), "fast", None],
    "betas": [(1.0, 0.9), (0.5, -0.1), (math.nan, 0.9), 0.5],
    "inner_steps": [0, 2.5, math.nan],
    "theta": [-0.1, 1.5, math.nan],
    "dim": [0.5],
    "prox": [3, prox.Simplex],
    "maximize": ["no"],
    "adaptive": ["no"],
    "nesterov": ["no"],
    "rho": [-0.1, math.nan],
    **dict.fromkeys(
        ["eps", "momentum", "optimism", "strong_concavity", "tol", "update_scale", "weight_decay"],
        [-0.1, math.nan],
    ),
}
TAKES_PROX = [case for case in EACH if "prox" in inspect.signature(case.method).parameters]


@over(EACH)
def test_bad_hyperparameters_are_refused_by_name(case):
    game = Game(case)
    for name in BAD.keys() & inspect.signature(case.method).parameters.keys():
        for value in BAD[name]:
            with pytest.raises((ValueError, TypeError), match=f"^{name}"):
                Game(case, **{name: value})
            groups = [{"params": [game.x]}, {"params": [game.y], "maximize": True, name: value}]
            with pytest.raises((ValueError, TypeError), match=f"^{name} of group 1"):
                case.method(groups, lr=0.1, **case.options)
            with pytest.raises((ValueError, TypeError), match=f"^{name} of group 2"):
                game.opt.add_param_group({"params": [torch.ones(1)], name: value})
            assert len(game.opt.param_groups) == 2


def fails(error):
    def hook(*_):
        raise error

    return hook


@over([case for case in TAKES_PROX if case not in SHARPNESS])  # which call it at the second stage
@pytest.mark.parametrize("iterations", [0, 2])
@pytest.mark.parametrize(
    "bad, error, message",
    [
        (lambda z, step: z.zero_()[0], ValueError, r"prox returned shape \(3,\)"),
        (lambda z, step: None, TypeError, "prox returned NoneType"),
        (fails(KeyboardInterrupt()), KeyboardInterrupt, None),
        (prox.Box(torch.zeros(5), 1), ValueError, "low has shape"),
        (prox.Simplex(dim=2), ValueError, "choose a dim"),
    ],
)
def test_a_failing_prox_changes_nothing(case, iterations, bad, error, message):
    game, twin = (Game(case, prox=shrink).run(iterations * case.stages) for _ in range(2))
    game.opt.param_groups[1]["prox"] = bad
    with pytest.raises(error, match=message):
        game.run(1)
    game.opt.param_groups[1]["prox"] = shrink
    assert_identical(game.snapshot(), twin.snapshot())
    assert_identical(game.run(4).points(), twin.run(4).points())


@over([PLAIN[1], *SHARPNESS])
def test_a_prox_that_fails_at_the_second_stage_returns_to_the_iterate(case):
    game = Game(case).run(2)
    iterate = game.points()
    game.run(1).opt.param_groups[1]["prox"] = fails(MemoryError())
    with pytest.raises(MemoryError):
        game.run(1)
    assert_identical(game.points(), iterate)
    assert game.opt.stage == 0
    if case in SHARPNESS:  # whose first stage has not touched the moments
        game.opt.param_groups[1]["prox"] = None
        assert_identical(game.run(2).snapshot(), Game(case).run(4).snapshot())


@over(ALL)
def test_a_closure_that_raises_returns_to_the_iterate(case):
    game = Game(case).run(case.stages)
    iterate, calls = game.points(), iter([game.closure] * (case.stages - 1))
    with pytest.raises(KeyboardInterrupt):
        game.opt.step(lambda: next(calls, fails(KeyboardInterrupt()))())
    assert_identical(game.points(), iterate)
    assert game.opt.stage == 0
    game.opt.step(game.closure)
    assert not torch.equal(game.x, iterate[0])


@pytest.mark.parametrize("case, name", [(HOOKED[0], "coupling_prox"), (HOOKED[1], "resolvent")])
@pytest.mark.parametrize("result", [lambda zs: [z.zero_()[0] for z in zs], lambda zs: zs * 2])
def test_a_hook_with_a_wrong_result_changes_nothing(case, name, result):
    game = Game(case, **{name: lambda zs, *_: result(zs)})
    before = game.snapshot()
    with pytest.raises(ValueError, match=f"{name} returned"):
        game.run(1)
    assert_identical(game.snapshot(), before)


@over([case for case in ALL if case.entropic])
@pytest.mark.parametrize("row", [[0.5, 0.5, 0.5], [1.5, -0.25, -0.25], [1, 0, 0], [math.nan] * 3])
def test_an_entropic_start_off_the_simplex(case, row):
    game = Game(case)
    game.y.data[2] = torch.tensor(row)
    start = game.x.detach().clone()
    with pytest.raises(ValueError, match="parameter 0 of group 1 to start inside the simplex"):
        game.run(1)
    assert torch.equal(game.x, start)
    assert not game.opt.state


@pytest.mark.parametrize("maximize", [False, True])
def test_ogaprox_needs_both_players(maximize):
    with pytest.raises(ValueError, match="both players"):
        tm.OGAProx([{"params": [torch.ones(1)], "maximize": maximize}], 1, coupling_prox=coupling)


@pytest.mark.parametrize(
    "case, group, message",
    [
        (HOOKED[0], {"prox": prox.NonNegative()}, "into coupling_prox"),
        (HOOKED[0], {"theta": 0.5}, "theta must be the same"),
        (HOOKED[1], {"prox": shrink}, "into the resolvent"),
        (Case(tm.OptimisticMWU), {"prox": shrink}, "takes no prox"),
        (PLAIN[4], {"inner_steps": 7}, "inner_steps must be the same"),
    ],
)
def test_settings_that_cannot_take_effect_are_refused(case, group, message):
    with pytest.raises(ValueError, match=message):
        Game(case).opt.add_param_group({"params": [torch.ones(1)], **group})


@over(PLAIN)
def test_a_prox_on_complex_numbers_is_refused(case):
    z = torch.ones(2, dtype=torch.complex64, requires_grad=True)
    z.grad = torch.ones_like(z)
    with pytest.raises(TypeError, match="parameter 0 of group 0 is complex"):
        case.method([z], 0.1, prox=shrink).step()


@over([case for case in EACH if case.method is not tm.ProximalPoint])
@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_check_finite_names_the_parameter(case, value):
    game = Game(case, check_finite=True).run(1)
    game.closure()
    game.y.grad[1, 1] = value
    before = game.snapshot()
    with pytest.raises(FloatingPointError, match="parameter 0 of group 1 is not finite"):
        game.opt.step()
    assert_identical(game.snapshot(), before)
