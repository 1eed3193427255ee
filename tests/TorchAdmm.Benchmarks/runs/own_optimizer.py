"""Quality and bytes with a local optimizer, beside all-reduce and the rivals. Name some sections to run only those.

Every choice is made on validation data with seed 0. Figures are test scores, as means of three seeds. own_optimizer.jsonl holds the
runs behind the published figures, and none that it holds is run again. Delete it to measure afresh.
"""

import json
import math
import statistics
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from common import FASHION, KeptRuns, program, train

KEPT = KeptRuns("own_optimizer.jsonl")
POOL = ThreadPoolExecutor(2)
FLAGS = {"algorithm": "algorithm", "localSteps": "local-steps", "outerLearningRate": "outer-lr", "outerMomentum": "outer-momentum"}

# Each task's last entry is where the search for all-reduce's learning rate starts.
TASKS = {
    "by-site": ({}, 0.016),
    "iid": ({"iid": True}, 0.016),
    "4-agents": ({"agents": 4}, 0.011),
    "32-agents": ({"agents": 32, "steps": 500}, 0.016),
    "fashion": ({"task": "fashion"}, 0.005),
}


def run_text(job):
    job = {**{key: job[key] for key in job.keys() - FLAGS.keys()}, "options": {key: job[key] for key in job.keys() & FLAGS.keys()}}
    result = json.loads(subprocess.run([*program("TorchAdmm.Benchmarks"), "text", json.dumps(job)], check=True, capture_output=True).stdout)
    return {"validation": result["validation"], "test": result["test"], "bytes": result["bytes"], "full": result["allReduceBytes"]}


def run_fashion(job):
    flags = " ".join(f"--{FLAGS[key]} {job[key]}" for key in job.keys() & FLAGS.keys())
    flags += (f" --compressor top:{100 * job['share']:g}%" if "share" in job else "") + (" --holdout 0.1" if "held" in job else "")
    result = train(f"--data {FASHION} --model mlp:128 --epochs 10 --partition by-label --threads 1 --measure-every 9999 "
                   f"--local-optimizer adam --lr {job['rate']} --seed {job['seed']} {flags}")
    score = 100 * result["test_accuracy"]
    return {"validation": -score, "test": score, "bytes": result["bytes_per_agent_round"], "full": result["allreduce_bytes_per_agent_round"]}


def run(job):
    return KEPT.result_of(job, run_fashion if job.get("task") == "fashion" else run_text)


def validation(job):
    return POOL.submit(run, {**job, "seed": 0, **({"held": True} if job.get("task") == "fashion" else {})}).result()["validation"]


def search(job, *moves):
    """Follows each move while it helps, or else the other way. A move takes a job and a direction."""
    for move in moves:
        direction = 1 if validation(move(job, 1)) < validation(job) else -1
        while validation(move(job, direction)) < validation(job):
            job = move(job, direction)
    return job


def scale(key, factor):
    return lambda job, direction: {**job, key: float(f"{job[key] * factor**direction:.2g}")}


def within(job, ratio, steps):
    """Sets the local steps, and the share that then sends 1/ratio of all-reduce's bytes."""
    agents = job.get("agents", 8)
    messages, bits = (agents - 1, 3.6) if job["algorithm"] == "sparseloco" else (2, 2.6)
    budget, share = 64 * (agents - 1) / agents * (1 / ratio - 1 / 20_000) * steps / messages, 0.01
    for _ in range(20):
        share = min(1, budget / (math.log2(1 / share) + bits))
    return {**job, "localSteps": steps, "share": float(f"{share:.3g}")}


def local_steps(ratio):
    ladder = [1, 2, 5, 10, 20, 50]
    return lambda job, direction: within(job, ratio, ladder[min(5, max(0, ladder.index(job["localSteps"]) + direction))])


def all_reduce(task):
    job, rate = TASKS[task]
    return search({**job, "algorithm": "allreduce", "rate": rate}, scale("rate", 1.45))


def ours(task):
    return {**all_reduce(task), "algorithm": "catg"}


def sparseloco(task):
    start = within({**all_reduce(task), "algorithm": "sparseloco", "outerLearningRate": 0.45}, 100, 5)
    return search(start, scale("outerLearningRate", 1.5), local_steps(100))


def fedavg(task):
    return {**all_reduce(task), "algorithm": "fedavg", "localSteps": 50}


def diloco(task):
    start = {**fedavg(task), "algorithm": "diloco", "outerLearningRate": 1.0, "outerMomentum": 0.6}
    return search(start, scale("outerLearningRate", 1.4), lambda job, way: {**job, "outerMomentum": round(min(0.9, max(0, job["outerMomentum"] + 0.15 * way)), 2)})


def report(name, job):
    runs = list(POOL.map(run, [{**job, "seed": seed} for seed in range(3)]))
    scores, sent = [result["test"] for result in runs], statistics.mean(result["bytes"] for result in runs)
    print(f"{name}: {statistics.mean(scores):.3f} ({min(scores):.3f} to {max(scores):.3f}), {sent:.0f} B, 1/{runs[0]['full'] / sent:.0f}, {job}", flush=True)


def table(task):
    for method in [all_reduce, ours, sparseloco] + [fedavg, diloco] * (task in ("by-site", "fashion")):
        report(f"{task}, {method.__name__}", method(task))


def faults():
    for name, trouble in {"none": {}, "20% lost": {"drop": 0.2}, "one away": {"crashes": [{"agent": 3, "round": 400, "returnRound": 600}]}}.items():
        report(f"faults, {name}", {**ours("by-site"), "faults": trouble})


SECTIONS = {
    **{task: lambda task=task: table(task) for task in TASKS},
    "faults": faults,
}

# Two sections at a time keep both cores busy during the searches.
with ThreadPoolExecutor(2) as sections:
    list(sections.map(lambda name: SECTIONS[name](), sys.argv[1:] or SECTIONS))
