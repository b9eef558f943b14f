"""The code in the README and the docs runs, and the reference is complete."""

import inspect
import re
from unittest import mock

import pytest
import torch
from accelerate.state import AcceleratorState
from torch.nn.functional import softplus

import torch_minmax as tm
from cases import assert_near
from docs import ROOT, recipe, sections
from negative_momentum import NegativeMomentum

# The others run on two ranks, in test_distributed.py.
ONE_PROCESS = sorted(sections("docs/recipes.md").keys() - {"Recipes", "DDP", "FSDP2"})
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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
    generator, discriminator = (recipe("Recipes")[name] for name in ("generator", "discriminator"))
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


def test_the_readme_example_reaches_the_saddle_point():
    names = {}
    exec(sections("README.md")["torch_minmax"], names)
    assert max(names["x"].abs(), names["y"].abs()) < 1e-6


def test_the_solver_page_example_converges():
    names = {}
    exec("\n".join(sections("docs/solver.md").values()), names)
    assert names["result"].converged


def test_the_reference_names_every_public_function_and_argument():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    for module in tm, tm.prox, tm.metrics, tm.stepsizes:
        for name in module.__all__:
            assert name in text
            if callable(public := getattr(module, name)) and name not in (
                "SolveResult",
                "VIResult",
                "OGAProxSteps",
            ):
                (signature,) = re.findall(rf"`(?:\w+\.)?{name}\((.*?)\)`", text)[:1]
                listed = re.findall(r"(?:^|, )\*?(\w+)(?==|,|$)", re.sub(r"\(.*?\)", "", signature))
                assert listed == list(inspect.signature(public).parameters), name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_contributors_example_is_the_tested_file_and_follows_its_formula():
    source = (ROOT / "tests/support/negative_momentum.py").read_text(encoding="utf-8")
    assert sections("docs/contributing.md")["Adding a method"] == source
    assert len(source.splitlines()) < 40
    x = torch.ones(1, requires_grad=True)
    optimizer, x.grad = NegativeMomentum([x], 0.25), torch.ones(1)
    assert [optimizer.step() or x.item() for _ in range(3)] == [0.75, 0.625, 0.4375]


def test_the_solver_recipes_against_their_closed_forms():
    names = {}
    exec("\n".join(sections("docs/solver.md").values()), names)
    # The nearest point to (3, 2) with x₁ + x₂ ≤ 2 and x₁ − x₂ = 0, and ∇f + Aᵀy = 0 there.
    assert_near([names["lagrangian"].x, *names["lagrangian"].y], [[1, 1], 3, 1], 1e-6)
    # Each active firm makes price − cost, with price = (100 + their costs) / (their number + 1).
    price = (100 + 10 + 15 + 20 + 25) / 5
    assert_near([names["market"].z], [[price - 10, price - 15, price - 20, price - 25, 0]], 1e-5)


def test_the_constraints_page_moves_all_three_multipliers():
    batch = torch.randn(8, 3), torch.randn(8) + 3, torch.arange(8), torch.arange(8) % 4
    names = {"model": torch.nn.Linear(3, 1), "batches": [batch] * 2}
    names["model"].bias.data.fill_(1)
    exec(sections("docs/constraints.md")["The three uses"], names)
    assert all(names[name].values.max() > 0.25 for name in ("limit", "each_row", "worst"))


def test_the_implicit_page_reaches_the_saddle_point():
    names = {}
    exec(sections("docs/implicit.md")["The implicit step"], names)
    assert max(names["x"].abs().max(), names["y"].abs().max()) < 1e-6
