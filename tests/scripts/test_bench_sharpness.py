"""The search of the benchmark on sharpness-aware minimisation."""

import math

from bench_sharpness import search


def test_the_search_finds_each_moments_own_best_within_its_trials():
    seen = set()

    def trial(settings):
        seen.add(tuple(settings.values()))
        end, early = (abs(math.log(settings["lr"] / best)) for best in (1e-3, 0.1))
        radius = abs(math.log(settings["rho"] / 0.05))
        return {"end": [-end - radius], "early stopping": [-early - radius]}

    start = {"lr": 0.01, "weight_decay": 5e-4, "rho": 0.1}
    assert search(trial, start, ["lr", "rho"], 24) == {
        "end": {**start, "lr": 1e-3, "rho": 0.05},
        "early stopping": {**start, "lr": 0.1, "rho": 0.05},
    }
    assert len(seen) == 24
