"""The code in the README and the docs runs. `scripts/test` checks the links, with MkDocs."""

import math
from unittest import mock

import pytest
import torch
from accelerate.state import AcceleratorState
from torch.nn.functional import softplus

import torch_minmax as tm
from cases import assert_near
from docs import ROOT, recipe, recipes, sections
from negative_momentum import NegativeMomentum

# The others run on two ranks, in test_distributed.py.
ONE_PROCESS = sorted(
    recipes().keys() - {"From Adam", "DDP", "FSDP2", "Gradient reversal", "CUDA graphs"}
)


def run(page, **names):
    """Run all the code of a page, and return its variables."""
    exec("\n".join(sections(page).values()), names)
    return names


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("heading", ONE_PROCESS)
def test_a_recipe_trains_both_players(heading):
    names = recipe(heading)
    AcceleratorState._reset_state(reset_partial_state=True)
    for player in "generator", "discriminator":
        weights = torch.nn.utils.parameters_to_vector(names[player].parameters())
        assert weights.isfinite().all() and not torch.equal(weights, names["start"][player])


def test_the_trainer_recipe_follows_a_plain_loop():
    """The loop gets the Trainer's batches and noise, and repeats its clipping and its schedule."""
    calls, forward = [], torch.nn.Sequential.forward

    def recording(module, inputs):
        calls.append(inputs.detach().clone())
        return forward(module, inputs)

    with mock.patch.object(torch.nn.Sequential, "forward", recording):
        trained = recipe("Hugging Face's Trainer")
    AcceleratorState._reset_state(reset_partial_state=True)
    generator, discriminator = (
        recipe("From Adam")[name] for name in ("generator", "discriminator")
    )
    groups = trained["players"](generator, discriminator)
    groups[1]["maximize"] = True
    optimizer = tm.ExtraAdam(groups, lr=1e-3)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1 - step / 6)
    for noise, real in zip(calls[0::3], calls[1::3], strict=True):
        optimizer.zero_grad()
        fake = generator(noise)
        (-softplus(-discriminator(real)).mean() - softplus(discriminator(fake)).mean()).backward()
        torch.nn.utils.clip_grad_norm_([*generator.parameters(), *discriminator.parameters()], 1.0)
        optimizer.step()
        schedule.step()
    assert len(calls) == 18
    # A bias before BatchNorm has a gradient of pure rounding error, which Adam's scaling inflates.
    for name, player in ("generator", generator), ("discriminator", discriminator):
        assert_near(
            [trained[name][i].weight for i in (0, 3)], [player[i].weight for i in (0, 3)], 1e-5
        )


def test_the_readme_gan_learns_its_distribution():
    fake = run("README.md")["generator"](torch.randn(10_000, 1))
    assert abs(fake.mean() - 1) < 0.1 and abs(fake.std() - 0.5) < 0.1


def test_the_gan_tutorial_converges_with_optimism(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runs = run("docs/tutorials/gan.md")["runs"]
    plain, optimistic = (list(values.values()) for _, values in runs.values())
    assert -math.log(4) - 0.02 < optimistic[-1] < -1.25 and sum(optimistic) < sum(plain)
    nearest_centres = (torch.atan2(*runs["OptimisticAdam"][0].T) * 4 / torch.pi).round().long() % 8
    assert nearest_centres.bincount(minlength=8).min() > 100
    assert len(list(tmp_path.glob("runs/tutorial/*/events.*"))) == 2
    assert (tmp_path / "runs/tutorial/tutorial-gan.png").exists()


def test_the_constraint_tutorial_meets_its_optimality_conditions(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run("docs/tutorials/constraints.md")
    result, inputs = names["result"], names["inputs"]
    # For a fixed multiplier, the Lagrangian is weighted least squares.
    weighted = inputs.T * (1 / 1000 + result.y * names["is_minority"] / 100)
    expected = torch.linalg.solve(weighted @ inputs, weighted @ names["targets"])
    assert_near([result.x, names["exact"][1]], [expected, 0], 1e-6)
    assert_near([names["weights"]], [expected], 0.02)
    assert (tmp_path / "tutorial-constraints.png").exists()


def test_the_policy_tutorial_keeps_its_limit_near_the_best_reward(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    reward, cost, _ = torch.tensor(run("docs/tutorials/policy.md")["history"][-20:]).mean(0)
    # Being fast below a risk of t earns 100 t and costs 50 t², which is 18 at t = 0.6.
    assert cost == pytest.approx(18, rel=0.05) and reward > 0.95 * 60
    assert (tmp_path / "tutorial-policy.png").exists()


def test_the_convergence_page_charts_both_players():
    generator, discriminator, writer = torch.nn.Linear(1, 1), torch.nn.Linear(1, 1), mock.Mock()
    real, noise = torch.randn(8, 1) + 3, torch.randn(8, 1)
    run(
        "docs/convergence.md",
        generator=generator,
        discriminator=discriminator,
        writer=writer,
        optimizer_g=torch.optim.SGD(generator.parameters(), 1e-3),
        optimizer_d=torch.optim.SGD(discriminator.parameters(), 1e-3),
        generator_loss=lambda: softplus(-discriminator(generator(noise))).mean(),
        discriminator_loss=lambda: (
            softplus(-discriminator(real)) + softplus(discriminator(generator(noise)))
        ).mean(),
    )
    charts = {call.args[0]: call.args[1] for call in writer.add_scalar.call_args_list}
    assert charts["step_length/generator"] > 0 < charts["step_length/critic"]
    assert -math.log(4) < charts["worst_case"] < 0 < charts["convergence/residual"]


def test_the_layers_page_trains_its_network():
    names = run("docs/layers.md")
    assert names["result"].converged.all() and names["network"].weight.grad.abs().sum() > 0.1


def test_the_contributors_example_is_the_tested_file_and_follows_its_formula():
    source = (ROOT / "tests/support/negative_momentum.py").read_text(encoding="utf-8")
    assert sections("docs/contributing.md")["Adding a method"] == source
    assert len(source.splitlines()) < 40
    x = torch.ones(1, requires_grad=True)
    optimizer, x.grad = NegativeMomentum([x], 0.25), torch.ones(1)
    assert [optimizer.step() or x.item() for _ in range(3)] == [0.75, 0.625, 0.4375]


def test_the_solver_recipes_against_their_closed_forms():
    names = run("docs/solver.md")
    assert names["result"].converged and names["nash"].gap < 1e-6
    # These probabilities make the opponent indifferent between its moves.
    assert_near([names["nash"].x], [[1 / 2, 1 / 3, 1 / 6]], 1e-6)
    assert_near([names["logit"].x], [(-2 * names["payoffs"] @ names["logit"].y).softmax(0)], 1e-6)
    # The nearest point to (3, 2) with x₁ + x₂ ≤ 2 and x₁ − x₂ = 0, and ∇f + Aᵀy = 0 there.
    assert_near([names["lagrangian"].x, *names["lagrangian"].y], [[1, 1], 3, 1], 1e-6)
    # Each active firm makes price − cost, with price = (100 + their costs) / (their number + 1).
    price = (100 + 10 + 15 + 20 + 25) / 5
    assert_near([names["market"].z], [[price - 10, price - 15, price - 20, price - 25, 0]], 1e-5)


def test_the_large_problems_are_solved():
    names = run("docs/large.md")
    assert names["median"].converged and (names["median"].x - 1).abs().max() < 0.05
    assert names["clean"].converged and names["clean"].evaluations < 600
    assert names["early"].reason == "stopped"


def test_the_constraints_page_moves_all_its_multipliers():
    names, scores, errors = run("docs/constraints.md"), torch.ones(1000), torch.arange(1000.0)
    rows = torch.arange(1000)
    for _ in range(400):
        names["with_a_limit"](scores, errors)
        names["with_a_limit_on_each_row"](scores, errors, rows)
        worst_group = names["of_the_worst_group"](errors, rows // 250)
        worst_tenth = sum(names["of_the_worst_tenth"](errors[i::2], rows[i::2]) for i in (0, 1)) / 2
    assert names["limit"].values > 1 and (names["each_row"].values > 0).sum() == 998
    assert worst_group.item() == pytest.approx(874.5)  # the mean of 750 to 999
    assert worst_tenth.item() == pytest.approx(949.5, rel=0.01)  # the mean of 900 to 999


def test_the_implicit_page_reaches_the_saddle_point():
    names = run("docs/implicit.md")
    assert max(names["x"].abs().max(), names["y"].abs().max()) < 1e-6


@pytest.mark.parametrize("method", ["OptimisticGDA", "OGAProx", "ExtraGradient", "ClairvoyantEG"])
def test_each_of_the_four_methods_learns_the_distribution(method):
    code, names = sections("docs/methods.md"), {}
    exec(code["The four methods"] + code[method], names)
    generator = names["generator"]
    assert type(names["optimizer"]).__name__ == method and names["optimizer"].stage == 0
    assert abs(generator.bias - 1) < 0.15 and abs(generator.weight.abs() - 0.5) < 0.15


def test_a_maximising_group_gives_the_gradients_of_a_reversal_layer():
    names = recipe("Gradient reversal")
    encoder, head, domain, source = (names[n] for n in ("encoder", "head", "domain", "source"))
    loss, params = names["logistic_loss"], [*encoder.parameters(), *domain.parameters()]
    features = encoder(torch.cat([source, names["target"]]))
    task = loss(head(encoder(source)), names["labels"])
    plain = task - 0.1 * loss(domain(features), names["domains"])
    with_layer = task + 0.1 * loss(domain(2 * features.detach() - features), names["domains"])
    ours, theirs = (torch.autograd.grad(v, params, retain_graph=True) for v in (plain, with_layer))
    groups = names["optimizer"].param_groups
    signs = [-1 if group["maximize"] else 1 for group in groups for _ in range(2)]
    assert_near([sign * gradient for sign, gradient in zip(signs, ours, strict=True)], theirs, 1e-6)


def test_the_prox_of_a_barrier_reaches_its_closed_form():
    assert_near([run("docs/prox.md")["x"]], [[0.1, 0.2, 0.4]], 1e-4)


def test_the_recipe_for_a_graph_trains_on_each_device(device):
    names = recipe("CUDA graphs", device=device)
    weights = torch.nn.utils.parameters_to_vector(names["generator"].parameters()).cpu()
    assert weights.isfinite().all() and not torch.equal(weights, names["start"]["generator"])
