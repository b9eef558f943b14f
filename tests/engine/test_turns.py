"""One optimizer for each player, each stepped with a closure."""

import warnings

import pytest
import torch
from torch import nn

import torch_minmax as tm
from cases import IMPLICIT, PLAIN, over


def messages(run):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run()
    return [str(each.message) for each in caught]


def in_turns(case, loss_x, loss_y):
    """Each closure leaves a gradient in its own player alone."""
    x, y = (torch.full((2,), 0.5, requires_grad=True) for _ in range(2))
    optimizers = [case.method([param], 0.05, **case.options) for param in (x, y)]
    for _ in range(4):
        for optimizer, param, loss in zip(optimizers, (x, y), (loss_x, loss_y), strict=True):
            optimizer.zero_grad()
            optimizer.step(lambda: loss(x, y).sum().backward(inputs=[param]))  # noqa: B023


@over([PLAIN[0], PLAIN[1], PLAIN[4], IMPLICIT[1]])
@pytest.mark.parametrize(
    "losses",
    [
        (lambda x, y: x * y, lambda x, y: -x * y),
        (lambda x, y: x * y.detach(), lambda x, y: -x.data * y),
        (lambda x, y: (x - y) ** 2, lambda x, y: -((x - y) ** 2)),
        (lambda x, y: x * x, lambda x, y: torch.cat([x, y]).prod()),
    ],
    ids=["bilinear", "detached", "a difference", "one way"],
)
def test_players_of_one_game_get_one_warning(case, losses):
    (message,) = messages(lambda: in_turns(case, *losses))
    assert "Give one optimizer a parameter group for each player" in message


@pytest.mark.parametrize(
    "losses",
    [
        (lambda x, y: x * x, lambda x, y: y.exp()),
        (lambda x, y: 0.5 * ((x * x).sum() + y.exp().mean()) / 2,) * 2,
    ],
    ids=["apart", "in one sum"],
)
def test_unrelated_problems_get_none(losses):
    assert not messages(lambda: in_turns(PLAIN[0], *losses))


def test_a_method_with_one_stage_gets_none():
    assert not messages(lambda: in_turns(PLAIN[2], lambda x, y: x * y, lambda x, y: -x * y))


def test_a_player_that_was_trained_earlier_is_no_opponent():
    def run():
        teacher, student = (torch.ones(1, requires_grad=True) for _ in range(2))
        first, second = tm.ExtraGradient([teacher]), tm.ExtraGradient([student])
        for optimizer in [first] * 3 + [second] * 3:
            optimizer.step(lambda: (teacher * student).backward())

    assert not messages(run)


def test_a_compiled_gan_with_frozen_opponents_is_seen_and_not_compiled_again():
    torch.compiler.reset()
    players, graphs = [nn.Linear(2, 2), nn.Linear(2, 1)], []
    score = torch.compile(nn.Sequential(*players), backend=lambda g, _: graphs.append(1) or g)
    optimizers = [tm.ExtraAdam(player.parameters()) for player in players]

    def run():
        for turn in [0, 1] * 3:
            players[turn].requires_grad_(True)
            players[1 - turn].requires_grad_(False)
            optimizers[turn].step(lambda: score(torch.ones(2)).backward())

    assert sum("one optimizer" in message for message in messages(run)) == 1
    # One graph for each turn, except that torch 2.6 shares one between them.
    assert len(graphs) == (1 if torch.__version__ < "2.7" else 2)
