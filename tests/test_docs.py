"""The code in the README and the docs runs, and the reference is complete."""

import inspect
import re

import pytest
import torch
from accelerate.state import AcceleratorState

import torch_minmax as tm
from docs import ROOT, recipe, sections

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
                "OGAProxSteps",
            ):
                (signature,) = re.findall(rf"`(?:\w+\.)?{name}\((.*?)\)`", text)[:1]
                listed = re.findall(r"(?:^|, )\*?(\w+)(?==|,|$)", re.sub(r"\(.*?\)", "", signature))
                assert listed == list(inspect.signature(public).parameters), name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
