"""Runs trainings on a pool of processes, and remembers each result so that a rerun resumes."""

import json
import multiprocessing
import os
import threading
from concurrent.futures import Future, ProcessPoolExecutor
from dataclasses import asdict
from pathlib import Path

import torch
from tqdm import tqdm

from gan_parts.recipe import Recipe

from . import tasks


def _start_worker() -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)


class Runner:
    def __init__(self, out: Path, workers: int, fashion: str) -> None:
        self._log = log = out / "results.jsonl"
        self._fashion = fashion
        self._lock = threading.Lock()
        self._futures: dict[str, Future] = {}
        log.parent.mkdir(parents=True, exist_ok=True)
        log.touch()
        for line in log.read_text().splitlines():
            try:
                entry = json.loads(line)
            except json.JSONDecodeError:  # blank, or cut short by a kill
                continue
            done = self._futures[json.dumps(entry["run"], sort_keys=True)] = Future()
            done.set_result(entry["scores"])
        # Stops glibc from handing each step's activations back to the kernel.
        os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(1 << 30))
        os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(1 << 25))
        self._pool = ProcessPoolExecutor(
            workers, multiprocessing.get_context("spawn"), _start_worker
        )
        self._bar = tqdm(desc="trainings", unit="run")

    def submit(self, task: str, recipe: Recipe, budgets: tuple[int, ...]) -> Future:
        """The future's result is what `tasks.run` returns."""
        run = {"task": task, "evaluations": budgets, **asdict(recipe)}
        key = json.dumps(run, sort_keys=True)
        with self._lock:
            if key not in self._futures:
                source = self._fashion if task == "fashion" else task
                pictures = self._log.with_name(f"{task}-{recipe.method}-{recipe.seed}")
                future = self._pool.submit(tasks.run, source, recipe, budgets, pictures)
                future.add_done_callback(lambda done: self._remember(run, done))
                self._futures[key] = future
            return self._futures[key]

    def _remember(self, run: dict, done: Future) -> None:
        if not done.cancelled() and done.exception() is None:
            with self._log.open("a") as file:
                file.write("\n" + json.dumps({"run": run, "scores": done.result()}))
            self._bar.update()

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        self._bar.close()
