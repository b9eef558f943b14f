"""DDP, FSDP2, ZeRO and distributed checkpoints, on two processes over loopback."""

import json
import os
import subprocess
import sys

import pytest

import two_ranks
from cases import assert_near

# One pair of processes serves all these tests.
pytestmark = pytest.mark.xdist_group("two ranks")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"}
    command = [sys.executable, two_ranks.__file__, str(folder)]
    ranks = [subprocess.Popen([*command, rank], env=environment) for rank in "01"]
    try:
        for process in ranks:
            process.wait(900)
    finally:
        for process in ranks:
            process.kill()
    return folder


@pytest.mark.parametrize("name", two_ranks.SCENARIOS)
def test_two_ranks_follow_the_single_process_loop(folder, name):
    for rank in "01":
        outcome = json.loads((folder / f"{rank}.json").read_text()).get(name, "never reached")
        assert outcome == "passed", outcome


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("name", two_ranks.CASES)
def test_saved_on_two_ranks_and_loaded_on_one(folder, name):
    case = two_ranks.CASES[name]
    resumed = two_ranks.Gan(case).load(folder / name).stages(4)
    assert_near(resumed.weights(), two_ranks.Gan(case).stages(7).weights(), 1e-7)
