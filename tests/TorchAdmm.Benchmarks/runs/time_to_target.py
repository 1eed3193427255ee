"""Time to a target on real processes and limited links, beside five rivals. Name a task to race only that. It needs root.

Each method runs the shortest schedule that race/search.py found to reach the target on validation data. Ours and the best rival run
all of it. The others run its start, from which their time is worked out.
"""

import json
import math
import os
import pathlib
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from subprocess import run as execute

from common import FASHION, program
from race.agents import PYTORCH_METHODS, command, started
from race.network import HUB, inside, network
from race.search import AGENTS, LINKS, STARTS, TASKS, choose, seconds_a_step

SECONDS_OF_A_START = 5


def busy_seconds():
    user, nice, system, _, _, *interrupts = map(int, pathlib.Path("/proc/stat").read_text().split()[1:8])
    return (user + nice + system + sum(interrupts)) / os.sysconf("SC_CLK_TCK")


def timed(run, trial, scored=True):
    """The slowest agent's times, the first one's scores, and how busy the cores were."""
    busy, start = busy_seconds(), time.monotonic()
    results = run({**{key: value for key, value in trial.items() if key != "estimated"}, "scored": scored})
    load = (busy_seconds() - busy) / (time.monotonic() - start) / os.cpu_count()
    return {**results[0], **{key: max(result[key] for result in results) for key in ("seconds", "stepping")}, "load": load}


def from_its_start(run, task, link, trial):
    every = trial.get("localSteps", 1)
    exchanges = SECONDS_OF_A_START / every / seconds_a_step(task, link, trial, {})
    steps = min(trial["steps"], every * max(6 if every == 1 else 2, math.ceil(exchanges)))
    result = timed(run, {**trial, "steps": steps}, scored=False)
    untimed = result.get("untimed", 0)
    return {"seconds": result["seconds"] + result["stepping"] * (trial["steps"] - steps) / (steps - untimed), "load": result["load"]}


def race(task, link, trials, data):
    def agents(method, **job):
        return started([inside(rank, *command(method, dict(data=data, task=task.name, rank=rank, **job))) for rank in range(AGENTS)])

    with network(AGENTS, link), tempfile.TemporaryDirectory() as folder, agents("catg", server=f"nats://{HUB}:4222") as ours:
        with agents("powersgd", store=f"{folder}/store") as pytorch:
            run_of = {method: pytorch if method in PYTORCH_METHODS else ours for method in trials}

            # Both sides load their libraries, and .NET compiles, before anything is timed.
            pytorch({**trials["averaging"], "steps": 3, "localSteps": 4, "scored": False})
            ours({**trials["catg"], "steps": 100, "scored": False})
            measured = ours({**trials["catg"], "steps": 0})[0]
            results = {method: from_its_start(run_of[method], task, link, trial) for method, trial in trials.items() if method != "catg"}
            best = min((method for method in results if "estimated" not in trials[method]), key=lambda method: results[method]["seconds"])
            results[best] = timed(run_of[best], trials[best])
        results["catg"] = timed(ours, trials["catg"])

    print(f"{task.name}, {link}: {results[best]['seconds'] / results['catg']['seconds']:.2f} times sooner than {best}. Measured link: {measured}")
    for method, result in results.items():
        scores = f", validation {result['validation']:.3f}, test {result['test']:.3f}, {result['stepping']:.1f} s in steps" if "test" in result else ""
        print(f"  {method}: {result['seconds']:.1f} s, cores {result['load']:.0%} busy{scores}, {json.dumps(trials[method])}", flush=True)


os.environ["GLOO_SOCKET_IFNAME"] = "wire"
with tempfile.TemporaryDirectory() as scratch:
    execute([*program("TorchAdmm.Benchmarks"), "race-data", scratch, FASHION], check=True)
    for each in (task for task in TASKS if task.name in (sys.argv[1:] or [task.name])):
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            chosen = {name: trials for found in pool.map(lambda method: choose(each, method, scratch), STARTS) for name, trials in found.items()}
        for line in LINKS:
            race(each, line, {method: trials[line] for method, trials in chosen.items()}, scratch)
