"""examples/gan.py as a user runs it."""

import json
import math
import multiprocessing
import os
import random
import signal
import subprocess
import sys
import time
from functools import partial

import numpy as np
import pytest
import torch
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.backend.event_processing.event_file_loader import EventFileLoader
from torch.utils.tensorboard import SummaryWriter

import gan
import sample_gan
from cases import assert_identical
from gan_parts import files, options, report
from gan_runs import PIXELS, idx_bytes, quick_main, saved


@pytest.fixture
def flags(tmp_path):
    (tmp_path / "images-idx3").write_bytes(idx_bytes(PIXELS))
    shared = ["--data", str(tmp_path), "--batch-size", "8", "--device", "cpu"]
    return lambda out, more="": [*shared, "--out", str(tmp_path / out), *more.split()]


@pytest.mark.parametrize(
    "choice",
    [
        "--method adam --lookahead 0",
        "--method extra-adam --updates simultaneous --model dcgan --loss hinge --lookahead 3",
        "--method optimistic-adam --updates simultaneous --loss wgan-gp --amp",
        "--method optimistic-gda --model dcgan --loss wgan-gp --updates alternating",
        "--method extra-gradient --amp fp16 --model mlp --average-decay 0.9",
        "--method clairvoyant-eg",
        "--method ogaprox --amp fp16 --lookahead 2",
        "--method gda --shift 0",
        "--model photo --width 4",
    ],
)
def test_a_longer_budget_resumes_to_the_same_checkpoint(flags, tmp_path, choice):
    quick_main(flags("whole", f"{choice} --evaluations 12"))
    quick_main(flags("parts", f"{choice} --evaluations 5"))
    halfway = saved(tmp_path / "parts")
    quick_main(flags("parts", "--resume --evaluations 12"))
    final = saved(tmp_path / "parts")
    assert_identical(final, saved(tmp_path / "whole"))
    for player in "generator", "discriminator":
        assert not torch.equal(*(next(iter(state[player].values())) for state in (final, halfway)))


@pytest.mark.parametrize("spoilt", [math.nan, 1e30])
@pytest.mark.parametrize("player", ["generator", "discriminator"])
def test_a_run_that_diverges_stops_and_keeps_its_good_files(
    flags, tmp_path, monkeypatch, player, spoilt
):
    quick_main(flags("run", "--evaluations 4 --model mlp --checkpoint-every 1"))
    kept = [tmp_path / "run" / name for name in ("generator.pt", "samples.png")]
    before, state, iterate = (
        [p.read_bytes() for p in kept],
        saved(tmp_path / "run"),
        gan.Game.iterate,
    )

    def spoiling(game):
        losses = iterate(game)
        for param in getattr(game, player).parameters():
            param.data.mul_(spoilt)
        return losses

    monkeypatch.setattr(gan.Game, "iterate", spoiling)
    with pytest.raises(SystemExit, match="diverged by evaluation 5.*lower --lr"):
        quick_main(flags("run", "--resume --evaluations 100 --checkpoint-every 1"))
    assert json.loads((tmp_path / "run/metrics.json").read_text())["distance"] is None
    assert [path.read_bytes() for path in kept] == before
    assert_identical(saved(tmp_path / "run")[player], state[player])


def test_charts_do_not_double_back_after_a_resume(flags, tmp_path, capsys):
    quick_main(flags("run", "--evaluations 20 --resume"))
    assert "starts afresh" in capsys.readouterr().out
    early = (tmp_path / "run/checkpoint.pt").read_bytes()
    for _ in range(2):
        (tmp_path / "run/checkpoint.pt").write_bytes(early)
        quick_main(flags("run", "--evaluations 60 --resume"))
    files_ = sorted((tmp_path / "run").glob("events.*"))
    events = [event for path in files_ for event in EventFileLoader(str(path)).Load()]
    steps = [e.step for e in events if any(v.tag == "loss/generator" for v in e.summary.value)]
    assert sorted(steps) == [20, 40, 60]


def charted_steps(folder):
    """The steps of each chart, over all the event files of a run."""
    events = EventAccumulator(str(folder), purge_orphaned_data=False).Reload()
    return {tag: [row.step for row in events.Scalars(tag)] for tag in events.Tags()["scalars"]}


@pytest.mark.parametrize(
    "method", ["extra-gradient", "optimistic-gda", "clairvoyant-eg", "ogaprox"]
)
def test_the_default_rate_goes_with_normalize_which_is_on_for_photographs(method):
    def chosen(channels, **given):
        found = options.settings({"method": method, **given}, None, (500, channels, 32, 32))
        return found["normalize"], found["lr"] < 3e-3

    assert chosen(3) == chosen(1, normalize=True) == (True, True)
    assert chosen(1) == chosen(3, normalize=False) == (False, False)


@pytest.mark.parametrize(
    ("method", "shares"), [("clairvoyant-eg", [3 / 7, 6 / 7, 1, 1]), ("ogaprox", [1 / 7, 2 / 7])]
)
def test_a_warm_up_raises_both_rates_in_step_with_the_evaluations(method, shares):
    recipe = gan.Recipe(method, lr=0.01, lr_ratio=2.0, warm_up=7, normalize=True)
    game = gan.Game(recipe, gan.models.build("mlp", (1, 8, 8), 8), torch.rand(40, 1, 8, 8))
    for share in shares:
        game.iterate()
        rates = [group["lr"] for optimizer in game.optimizers for group in optimizer.param_groups]
        assert rates == pytest.approx([0.01 * share, 0.02 * share])


def test_all_methods_share_their_cards_and_count_evaluations(flags, tmp_path, monkeypatch):
    monkeypatch.setattr(report, "ConvergenceMonitor", partial(report.ConvergenceMonitor, every=4))
    cards = ["convergence/log10_residual", "step_length/generator", "step_length/discriminator"]
    methods = {"adam": 1, "extra-adam": 2, "ogaprox --normalize": 1, "ogaprox --no-normalize": 1}
    for method, stages in methods.items():
        more = f"--method {method} --evaluations 22 --model mlp --no-worst-case"
        quick_main(flags(method, more))
        steps = charted_steps(tmp_path / method)
        assert steps["0_progress/distance"] == [22] and steps["loss/generator"] == [20]
        assert all(steps[card] == list(range(4 * stages, 22, 4 * stages)) for card in cards)


def test_the_charts_of_a_run_that_counted_iterations_are_converted_once(flags, tmp_path):
    quick_main(flags("run", "--method extra-adam --evaluations 20 --model mlp --no-worst-case"))
    state, folder = saved(tmp_path / "run"), tmp_path / "old"
    with SummaryWriter(str(folder)) as writer:
        for iteration in 5, 10, 15:
            writer.add_scalar("loss/generator", 1.0, iteration)
    state.update(format_version=2, monitor_=state.pop("monitor"))
    torch.save(state, folder / "checkpoint.pt")
    for budget in 22, 40:
        quick_main(flags("old", f"--resume --evaluations {budget} --no-worst-case"))
    assert sorted(charted_steps(folder)["loss/generator"]) == [10, 20, 40]


@pytest.fixture
def photos(tmp_path):
    np.save(tmp_path / "photos.npy", np.stack([PIXELS, PIXELS[::-1], 255 - PIXELS], -1))
    return f"--data {tmp_path}/photos.npy --out {tmp_path} --evaluations 2 --device cpu".split()


def test_colour_data_gets_the_photo_model_a_pretrained_score_and_single_files(photos, tmp_path):
    quick_main([*photos, "--width", "6"], scored=True)
    scores = json.loads((tmp_path / "metrics.json").read_text())
    assert (scores["model"], scores["width"]) == ("photo", 6)
    assert scores["pretrained"] > 2 * scores["pretrained_real"] > 0 and scores["distance"] > 0
    for folder in "ab":
        sample_gan.main(
            f"{tmp_path}/generator.pt --count 3 --seed 1 --folder {tmp_path / folder}".split()
        )
    first, second = ([p.read_bytes() for p in sorted((tmp_path / f).iterdir())] for f in "ab")
    assert first == second and len(set(first)) == 3
    with pytest.raises(SystemExit, match="would be scored too"):
        sample_gan.main(f"{tmp_path}/generator.pt --count 2 --folder {tmp_path}/a".split())


def test_training_goes_on_without_the_pretrained_weights(photos, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "timm", None)
    quick_main(photos, scored=True)
    assert capsys.readouterr().out.count("No pretrained score") == 1
    assert json.loads((tmp_path / "metrics.json").read_text())["distance"] > 0


def test_a_run_writes_scores_samples_charts_and_a_generator(flags, tmp_path):
    quick_main(flags("run", "--evaluations 200"))
    scores = json.loads((tmp_path / "run/metrics.json").read_text())
    assert 0 < scores["frechet"] != scores["frechet_last"] and scores["evaluations"] == 200
    assert Image.open(tmp_path / "run/samples.png").size == (102, 102)
    events = EventAccumulator(str(tmp_path / "run")).Reload()
    assert "samples/averaged" in events.Tags()["images"]
    assert min(events.Tags()["scalars"]) == "0_progress/distance" and scores["distance"] > 0
    generator = files.load_generator(tmp_path / "run/generator.pt")
    state = saved(tmp_path / "run")["average"]
    assert_identical(list(generator.parameters()), state["averages"])
    assert generator(torch.zeros(1, 32)).shape == (1, 1, 8, 8)
    sample_gan.main([str(tmp_path / "run/generator.pt")])
    assert Image.open(tmp_path / "run/new.png").size == (82, 82)
    assert events.Scalars("frechet/averaged")[-1].value == pytest.approx(scores["frechet"])
    assert [event.step for event in events.Scalars("gradient_norm/generator")] == [100, 200]
    assert -2 * math.log(2) - 0.2 < events.Scalars("0_progress/worst_case")[-1].value < 0


def test_the_worst_case_chart_can_be_turned_off_and_changes_no_weight(flags, tmp_path):
    quick_main(flags("on", "--evaluations 20"))
    quick_main(flags("off", "--evaluations 20 --no-worst-case"))
    assert_identical(saved(tmp_path / "on"), saved(tmp_path / "off"))
    tags = EventAccumulator(str(tmp_path / "off")).Reload().Tags()["scalars"]
    assert "0_progress/worst_case" not in tags


@pytest.mark.parametrize(
    "more, message",
    [
        ("--resume --lr 0.5", "--lr is 0.5, but the checkpoint has"),
        ("--resume --data digits", "other images"),
        ("--data nowhere", "is not a folder"),
        ("--device cuda:99", "--device cuda:99 cannot be used"),
        ("--lr nan", "--lr: must be a number above 0"),
        (f"--seed {2**64}", "--seed: must be a whole number from 0 to"),
        pytest.param(f"--width {10**400}", "--width: must be", id="too large for a float"),
        ("--batch-size 10000000000", "lower --batch-size"),
    ],
)
def test_bad_flags_leave_the_run_as_it_was(flags, tmp_path, capsys, more, message):
    quick_main(flags("run", "--evaluations 2"))
    before = {path: path.read_bytes() for path in (tmp_path / "run").iterdir()}
    with pytest.raises(SystemExit) as stop:
        quick_main(flags("run", more))
    assert message in f"{stop.value} {capsys.readouterr().err}"
    assert {path: path.read_bytes() for path in (tmp_path / "run").iterdir()} == before


def test_sampling_refuses_a_seed_that_torch_cannot_take():
    with pytest.raises(SystemExit, match="--seed: must be a whole number from 0 to"):
        sample_gan.main(["--seed", str(2**64)])


def test_a_damaged_checkpoint_is_named_and_a_fresh_start_keeps_the_old_one(flags, tmp_path):
    (tmp_path / "run").mkdir()
    (tmp_path / "run/checkpoint.pt").write_bytes(b"half a file")
    with pytest.raises(SystemExit, match="checkpoint.pt is damaged"):
        quick_main(flags("run", "--resume"))
    quick_main(flags("run", "--evaluations 2"))
    assert (tmp_path / "run/checkpoint.old.pt").read_bytes() == b"half a file"


def interruptible_main(arguments, evaluations, reached):
    """Sets `reached` once a checkpoint of so many evaluations is on the disk."""
    # A shell starts background jobs with Ctrl-C ignored, and their children inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    save = files.save_checkpoint

    def announced(out, contents):
        save(out, contents)
        if contents["evaluations"] >= evaluations:
            reached.value = 1

    files.save_checkpoint = announced
    quick_main(arguments)


@pytest.mark.parametrize("failing_write", [1, 5, 40])
def test_ctrl_c_inside_torch_save_ends_cleanly(flags, tmp_path, monkeypatch, failing_write):
    quick_main(flags("run", "--evaluations 2"))
    before, writes, save = (tmp_path / "run/checkpoint.pt").read_bytes(), [], torch.save

    class Interrupted:
        def __init__(self, file):
            self._file, self.flush = file, file.flush

        def write(self, data):
            writes.append(1)
            if len(writes) == failing_write:
                raise KeyboardInterrupt
            return self._file.write(data)

    monkeypatch.setattr(torch, "save", lambda contents, file: save(contents, Interrupted(file)))
    with pytest.raises(SystemExit, match="130"):
        quick_main(flags("run", "--resume --evaluations 4"))
    assert (tmp_path / "run/checkpoint.pt").read_bytes() == before
    assert not list((tmp_path / "run").glob("*partial*"))


def test_killed_at_ten_random_moments(flags, tmp_path):
    """Each run is killed soon after a chosen checkpoint, often while it writes another."""
    choice = "--method extra-adam --lookahead 3 --evaluations 40 --checkpoint-every 2 --resume"
    quick_main(flags("whole", choice))
    context, delays = multiprocessing.get_context("forkserver"), random.Random(0)
    context.set_forkserver_preload(["torch", "torch._dynamo", "torchvision", "pytest"])
    for attempt in range(10):
        out = tmp_path / str(attempt)
        endless = flags(out, f"{choice} --evaluations 100000")
        flag = context.Value("b", 0, lock=False)
        arguments = [endless, 2 * attempt, flag]
        process = context.Process(target=interruptible_main, args=arguments, daemon=True)
        process.start()
        while process.is_alive() and not flag.value:
            time.sleep(0.005)
        time.sleep(delays.uniform(0, 0.1))
        os.kill(process.pid, signal.SIGKILL if attempt % 3 else signal.SIGINT)
        process.join(60)
        assert process.exitcode == (-signal.SIGKILL if attempt % 3 else 130)
        done = saved(out)["evaluations"]
        assert done >= 2 * attempt
        budget = f"--evaluations {max(done + 2, 40)}"
        quick_main(flags(out, f"{choice} {budget}"))
        if done + 2 > 40:
            quick_main(flags(out / "whole", f"{choice} {budget}"))
        assert_identical(saved(out), saved(out / "whole" if done + 2 > 40 else tmp_path / "whole"))


@pytest.mark.parametrize("method", ["optimistic-adam", "ogaprox"])
def test_under_torchrun_with_amp(flags, tmp_path, method):
    launch = ["-m", "torch.distributed.run", "--nproc-per-node", "2", "--rdzv-backend", "c10d"]
    launch += ["--rdzv-endpoint", "127.0.0.1:0", "--local-addr", "127.0.0.1", gan.__file__]
    choice = f"--method {method} --model dcgan --loss wgan-gp --amp --evaluations 6"
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    command = [sys.executable, *launch, *flags("two", choice)]
    subprocess.run(command, check=True, timeout=300, env={**os.environ, **loopback})
    quick_main(flags("one", choice))
    assert json.loads((tmp_path / "two/metrics.json").read_text())["evaluations"] == 6
    weights = (saved(tmp_path / run)["generator"]["0.weight"] for run in ("one", "two"))
    assert not torch.equal(*weights)  # the second rank's batches count
