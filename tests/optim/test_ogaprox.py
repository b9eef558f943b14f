"""OGAProx without a hook, and what a user is told about a hook."""

import warnings

import numpy as np
import pytest
import torch
from torch import nn

import torch_minmax as tm
from cases import (
    ALTERNATING,
    BOX,
    HOOKED,
    Case,
    Game,
    assert_identical,
    assert_near,
    gradients_of,
    loss_of,
    over,
    shrink,
    through_file,
)
from torch_minmax import prox


def formula(x, y, tau, sigma, theta, normalize, operator, iterations):
    """Boţ et al.'s step in y, and then a proximal gradient step in x."""
    previous, means, peaks = None, [0.0, 0.0], [0.0, 0.0]

    def rate(player, lr, gradient, k):
        means[player] += max(0.01, 1 / k) * (np.mean(gradient**2) - means[player])
        peaks[player] = max(peaks[player], means[player])
        return lr / np.sqrt(peaks[player]) if normalize else lr

    for k in range(1, iterations + 1):
        q = gradients_of(x, y)[1]
        step = rate(1, sigma, q, k)
        y = operator(y + step * ((1 + theta) * q - theta * (q if k == 1 else previous)), step)
        previous, p = q, gradients_of(x, y)[0]
        step = rate(0, tau, p, k)
        x = operator(x - step * p, step)
    return x, y


@pytest.mark.parametrize("by_closure", [False, True])
@pytest.mark.parametrize("operator", [None, shrink])
@pytest.mark.parametrize("normalize", [False, True])
def test_it_follows_the_formula(normalize, operator, by_closure, device):
    game = Game(ALTERNATING[0], device=device)
    start = [point.cpu().numpy() for point in game.points()]
    groups = [
        {"params": [game.x], "prox": operator, "lr": 0.07},
        {"params": [game.y], "prox": operator, "maximize": True},
    ]
    game.opt = tm.OGAProx(groups, 0.05, theta=0.6, normalize=normalize)
    for _ in range(9):
        game.opt.step(game.closure) if by_closure else game.run(2)
    expected = formula(*start, 0.07, 0.05, 0.6, normalize, operator or (lambda z, _: z), 9)
    assert_near(game.points(), expected)


@pytest.mark.parametrize("options", [{"theta": 0.5}, {"strong_concavity": 2.0}])
def test_it_agrees_with_the_linearized_hook_and_resumes_its_state(options):
    hook = prox.linearized(lambda xs, ys: loss_of(xs[0], ys[0]))
    hooked = Game(Case(tm.OGAProx, {"coupling_prox": hook, **options})).run(4)
    plain, resumed = (Game(Case(tm.OGAProx, options)) for _ in range(2))
    resumed.x.data, resumed.y.data = hooked.points()
    resumed.opt.load_state_dict(through_file(hooked.opt.state_dict()))
    hooked.run(5)
    assert_near(plain.run(18).points(), hooked.points())
    assert_near(resumed.run(10).points(), hooked.points())


def test_each_stage_needs_only_its_own_players_gradient():
    game = Game(ALTERNATING[1])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for _ in range(8):
            game.opt.zero_grad()
            loss_of(game.x, game.y).backward(inputs=[game.x if game.opt.stage else game.y])
            game.opt.step()
    assert_near(game.points(), Game(ALTERNATING[1]).run(8).points(), 0)


def test_gradients_in_the_wrong_order_get_a_warning():
    game = Game(ALTERNATING[0])
    loss_of(game.x, game.y).backward(inputs=[game.x])
    with pytest.warns(RuntimeWarning, match="starting with the maximising groups"):
        game.opt.step()


@pytest.mark.parametrize("iterations", [0, 2])
@pytest.mark.parametrize("failure", ["closure", "prox", "overflow"])
def test_a_failure_of_the_second_stage_undoes_the_first_even_after_a_checkpoint(
    failure, iterations
):
    def failing(*_):
        raise MemoryError

    saved, game = Game(ALTERNATING[0]).run(2 * iterations + 1), Game(ALTERNATING[0])
    game.x.data, game.y.data = saved.points()
    game.opt.load_state_dict(through_file(saved.opt.state_dict()))
    if failure == "overflow":
        scaler = torch.amp.GradScaler("cpu")
        scaler.scale(loss_of(game.x, game.y) * torch.inf).backward()
        scaler.step(game.opt)
    else:
        game.opt.param_groups[0]["prox"] = failing
        with pytest.raises(MemoryError):
            game.opt.step(failing if failure == "closure" else game.closure)
        game.opt.param_groups[0]["prox"] = None
    expected = Game(ALTERNATING[0]).run(2 * iterations)
    for each in game, expected:  # The gradient changes, so that a wrong memory of it would show.
        each.x.data.mul_(2)
    assert_near(game.run(4).points(), expected.run(4).points(), 0)


def test_the_prox_of_the_constructor_is_for_y_and_the_user_is_told():
    with pytest.warns(RuntimeWarning, match="maximising groups alone"):
        game = Game(ALTERNATING[0], prox=BOX)
    assert [group["prox"] for group in game.opt.param_groups] == [None, BOX]
    groups = [{"params": [game.x], "prox": BOX}, {"params": [game.y], "maximize": True}]
    assert [group["prox"] for group in tm.OGAProx(groups, prox=BOX).param_groups] == [BOX, BOX]


def test_a_hook_cannot_finish_an_iteration_that_began_without_one():
    game = Game(HOOKED[0]).run(1)
    before = game.snapshot()
    with pytest.raises(ValueError, match="between the two stages"):
        game.opt.load_state_dict(Game(ALTERNATING[0]).run(1).opt.state_dict())
    assert_identical(game.snapshot(), before)


@pytest.mark.parametrize("build", [prox.linearized, prox.inexact])
def test_an_objective_that_ignores_its_arguments_is_reported_with_both_remedies(build):
    model, y = nn.Linear(2, 1), torch.ones(1, requires_grad=True)
    remedies = "leave out coupling_prox.*functional_call"

    def step(objective):
        groups = [{"params": model.parameters()}, {"params": [y], "maximize": True}]
        y.grad = torch.ones(1)
        tm.OGAProx(groups, 0.1, coupling_prox=build(objective)).step()

    with pytest.raises(ValueError, match=remedies):
        step(lambda xs, ys: model(torch.ones(2)) * ys[0])
    assert y.item() == 1
    with pytest.warns(RuntimeWarning, match=rf"positions \[1\].*{remedies}"):
        step(lambda xs, ys: (xs[0].sum() + model.bias) * ys[0])


@pytest.mark.parametrize("start, expected", [(0.5, 0.0), (0.7, 0.2), (3.0, 1.0)])
def test_the_residual_knows_a_constraint_that_is_in_the_hook(start, expected):
    """The least x ≥ 0.5 of the greatest xy over |y| ≤ 1 is at (0.5, 1)."""
    x, y = (torch.tensor([v], dtype=torch.float64, requires_grad=True) for v in (start, 1.0))
    optimizer = tm.OGAProx(
        [{"params": [x]}, {"params": [y], "maximize": True}],
        coupling_prox=lambda xs, ys, tau: [xs[0].sub_(tau * ys[0]).clamp_(min=0.5)],
        prox=prox.Box(-1, 1),
    )
    (x * y).backward()
    assert tm.metrics.residual(optimizer) == pytest.approx(expected)
    assert x.item() == start


@over(HOOKED)
def test_measuring_the_residual_changes_nothing_though_the_hook_is_random_and_has_buffers(case):
    def run(measured):
        torch.manual_seed(0)
        norm = nn.BatchNorm1d(3).double()

        def hook(points, *_):
            return [point + norm(torch.randn_like(point)) / 10 for point in points]

        game = Game(case, **{next(iter(case.options)): hook})
        for _ in range(3):
            game.closure()
            assert not measured or tm.metrics.residual(game.opt) > 0
            game.opt.step()
        return game.snapshot(), norm.state_dict()

    assert_identical(run(True), run(False))
