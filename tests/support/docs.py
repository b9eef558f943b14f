"""Runs the code blocks of the docs."""

import inspect
import re
from pathlib import Path

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import torch_minmax as tm

ROOT = Path(__file__).parents[2]


def sections(page):
    """{heading: its Python blocks joined}, for the sections that have any."""
    parts = re.split(r"^#+ (.*)\n\n", (ROOT / page).read_text(encoding="utf-8"), flags=re.M)
    blocks = (re.findall(r"```python\n(.*?)```", text, re.S) for text in parts[2::2])
    return {name: "\n".join(code) for name, code in zip(parts[1::2], blocks, strict=True) if code}


def recipes():
    """{heading: code} for all pages whose blocks start from the shared lines, under "From Adam"."""
    pages = "recipes", "conversions", "averaging", "scale", "frameworks"
    return {name: code for page in pages for name, code in sections(f"docs/{page}.md").items()}


def recipe(heading, seed=0, device="cpu"):
    """Run one recipe on a small BatchNorm GAN, and return its variables."""
    torch.manual_seed(0)
    players = {
        name: nn.Sequential(nn.Linear(a, 8), nn.BatchNorm1d(8), nn.LeakyReLU(), nn.Linear(8, b))
        for name, a, b in [("generator", 16, 2), ("discriminator", 2, 1)]
    }
    start = {name: nn.utils.parameters_to_vector(m.parameters()) for name, m in players.items()}
    torch.manual_seed(seed)
    batches = torch.utils.data.DataLoader(torch.randn(6 * 32, 2), 32)
    names = {**players, "start": start, "batches": batches, "device": device}
    for player in players.values():
        player.to(device)
    code = recipes()
    text = code["From Adam"] + code[heading]
    if "forward_sync_buffers" not in inspect.signature(DistributedDataParallel).parameters:
        text = text.replace("forward_sync_buffers", "broadcast_buffers")  # as the recipe says
    exec(text, names)
    return names


def sharpness_recipe(heading, seed=0):
    """Run one section of the page on SAM, or none, on a small classifier. Return its variables."""
    torch.manual_seed(0)
    model = nn.Sequential(
        nn.Linear(4, 8, bias=False), nn.BatchNorm1d(8), nn.Tanh(), nn.Linear(8, 3)
    )
    torch.manual_seed(seed)
    batches = list(zip(torch.randn(5, 16, 4), torch.randint(3, (5, 16)), strict=True))
    names = {"model": model, "batches": batches, "device": "cpu", "torch": torch}
    names["optimizer"] = tm.SharpnessAwareSGD(model.parameters(), 0.1)
    names["cross_entropy"] = nn.functional.cross_entropy
    exec(sections("docs/sharpness.md")[heading] if heading else "", names)
    return names
