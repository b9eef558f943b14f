"""Reproduce the papers' figures and tables. Pictures and Markdown go into --out."""

import argparse
from functools import partial
from pathlib import Path

import torch

import support  # noqa: F401
from extras import require

require("clarabel", "daqp", "matplotlib", "scipy", "tqdm")

from support.papers import bot, bot_fairness, bot_svm, cevher, mokhtari, uci, wei
from support.papers.common import Setup

EXPERIMENTS = {
    "mokhtari-1": mokhtari.figure_1,
    "mokhtari-2": mokhtari.figure_2,
    "mokhtari-3": mokhtari.figure_3,
    "cevher-inner": cevher.inner_steps,
    "cevher-gap": cevher.gap,
    "wei-1-2": wei.figures_1_2,
    "wei-3": wei.figure_3,
    "wei-4": wei.figure_4,
    "wei-5": wei.figure_5,
    "wei-6": wei.figure_6,
    "bot-1-2": bot.nonsmooth_linear,
    **{f"table-{number}": partial(bot_svm.svm_table, number) for number in (1, 2, 3)},
    **{f"table-{number}": partial(bot_fairness.fairness_table, number) for number in (4, 5)},
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help=f"all (the default) or: {', '.join(EXPERIMENTS)}")
    add("--uci", type=Path, help="the folder of the UCI files, which the tables need")
    add("--out", type=Path, default=Path("runs/papers"), help="(default: %(default)s)")
    add("--effort", type=float, default=1.0, help="a share of the iterations, for a trial run")
    flags = parser.parse_args(arguments)
    names = list(EXPERIMENTS) if flags.names in ([], ["all"]) else flags.names
    if unknown := [name for name in names if name not in EXPERIMENTS]:
        parser.error(f"unknown experiment {unknown[0]}; choose from {', '.join(EXPERIMENTS)}")
    if not 0 < flags.effort < float("inf"):
        parser.error("--effort must be above 0")
    try:  # before any long run
        for name in names:
            if name.startswith("table"):
                for data in uci.LAYOUTS if name < "table-4" else ["Heart disease"]:
                    uci.read(flags.uci, data)
    except uci.DataError as error:
        raise SystemExit(f"error: {error}") from None

    flags.out.mkdir(parents=True, exist_ok=True)
    torch.set_default_dtype(torch.float64)
    for position, name in enumerate(names, 1):
        print(f"[{position}/{len(names)}] {name}", flush=True)
        torch.manual_seed(0)
        report = EXPERIMENTS[name](Setup(flags.out, flags.uci, flags.effort))
        (flags.out / f"{name}.md").write_text(report + "\n", encoding="utf-8")
        print(report, flush=True)
    print(f"Results are in {flags.out}")


if __name__ == "__main__":
    main()
