"""Rounds that the paper task takes under faults, against none, over three seeds."""

import statistics

from common import train

FAULTS = ["--drop 0.2", "--drop 0.2 --delay 2", "--drop 0.5 --delay 2", "--active 0.5"]
BASELINES = ["choco", "beer", "allreduce", "diloco", "sparseloco"]


def runs(flags):
    return [train(f"--preset paper --seed {seed} {flags}") for seed in range(3)]


def rounds_to_converge(flags):
    results = runs(flags)
    assert all(run["converged"] for run in results), flags
    return [run["rounds"] for run in results]


def report(name, ratios):
    print(f"{name}: {statistics.median(ratios):.2f} times ({min(ratios):.2f} to {max(ratios):.2f})", flush=True)


lossless = rounds_to_converge("")
for fault in [*FAULTS, "--crash 3@500:1000"]:
    report(f"catg {fault}", [faulty / clean for faulty, clean in zip(rounds_to_converge(fault), lossless)])

# A baseline takes the steps that it would without faults, so only its waiting counts, whatever its settings.
for algorithm in BASELINES:
    for fault in FAULTS:
        results = runs(f"--algorithm {algorithm} {fault} --lr 0.001 --tolerance 0 --rounds 10000 --measure-every 10000")
        report(f"{algorithm} {fault}", [run["rounds"] / (run["rounds"] - run["rounds_waited"]) for run in results])
