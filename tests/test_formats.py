"""States stored by a release load in every later one. Never regenerate a released file."""

import shutil

import pytest
import torch

from cases import EACH, VARIED, Accompanied, assert_near, over
from docs import ROOT
from gan_runs import PIXELS, idx_bytes, quick_main, saved
from small_saddles import Auto

FOLDER = ROOT / "tests/formats"
STORED = EACH + [VARIED[0], VARIED[3], VARIED[6]]


@pytest.fixture(scope="module")
def version_1():
    return torch.load(FOLDER / "states-1.pt", weights_only=True)


@over(STORED)
def test_optimizers_and_companions(version_1, case):
    """Each was saved after 5 stages."""
    resumed, unbroken = (
        Accompanied(case).load(version_1[case.name]).run(7),
        Accompanied(case).run(12),
    )
    with resumed.parts[1].applied(), unbroken.parts[1].applied():
        assert_near(resumed.points(), unbroken.points())
    assert_near(resumed.points(), unbroken.points())


def test_auto_extragradient(version_1):
    resumed = Auto()
    resumed.load_state_dict(version_1["auto"][0])
    resumed.opt.load_state_dict(version_1["auto"][1])
    assert_near(resumed.run(5).parameters(), Auto().run(14).parameters())


def test_the_gan_examples_checkpoint(tmp_path):
    (tmp_path / "images-idx3").write_bytes(idx_bytes(PIXELS))
    shutil.copy(FOLDER / "gan-1.pt", tmp_path / "checkpoint.pt")
    before = saved(tmp_path)
    quick_main(f"--data {tmp_path} --out {tmp_path} --device cpu --resume --evaluations 6".split())
    after = saved(tmp_path)
    assert (before["evaluations"], after["evaluations"]) == (4, 6)
    assert after["optimizer_g"]["state"][0]["step"] == 6
    assert_near(after["generator"].values(), before["generator"].values(), 0.05)
