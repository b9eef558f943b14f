"""Agreement with optax, Cooper and torch."""

import cooper
import jax
import optax
import pytest
import torch

import torch_minmax as tm
from cases import BETAS, Case, Game, assert_near, gradients_of

jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize("optimism", [1.0, 0.3])
@pytest.mark.parametrize("adam", [False, True])
def test_optimistic_methods_match_optax(adam, optimism):
    if adam:
        case = Case(tm.OptimisticAdam, {"betas": BETAS, "optimism": optimism})
        peer = optax.optimistic_adam_v2(
            case.lr, beta=optimism, b1=BETAS[0], b2=BETAS[1], nesterov=False
        )
    else:
        case = Case(tm.OptimisticGDA, {"optimism": optimism})
        peer = optax.optimistic_gradient_descent(case.lr, beta=optimism)
    game = Game(case)
    points = [point.numpy() for point in game.points()]
    state = peer.init(points)
    for _ in range(30):
        for_x, for_y = gradients_of(*points)
        updates, state = peer.update([for_x, -for_y], state)
        points = optax.apply_updates(points, updates)
    assert_near(game.run(30).points(), [torch.tensor(p.tolist(), dtype=float) for p in points])


@pytest.mark.parametrize(
    "peer, method, options",
    [
        (cooper.optim.ExtraSGD, tm.ExtraGradient, {}),
        (cooper.optim.ExtraAdam, tm.ExtraAdam, {"betas": BETAS, "eps": 1e-30}),
        (cooper.optim.ExtraAdam, tm.ExtraAdam, {"betas": BETAS, "eps": 1e-30, "amsgrad": True}),
    ],
)
def test_extra_methods_match_cooper(peer, method, options):
    theirs = Game(Case(peer, options))
    for _ in range(30):
        theirs.closure()
        theirs.opt.extrapolation()
        theirs.run(1)
    assert_near(Game(Case(method, options)).run(60).points(), theirs.points())


@pytest.mark.parametrize("peer, decoupled", [(torch.optim.Adam, False), (torch.optim.AdamW, True)])
def test_no_optimism_is_adam(peer, decoupled):
    shared = {"betas": BETAS, "weight_decay": 0.2, "amsgrad": True}
    ours = Case(tm.OptimisticAdam, {**shared, "optimism": 0, "decoupled_weight_decay": decoupled})
    assert_near(Game(ours).run(30).points(), Game(Case(peer, shared)).run(30).points())
