"""Rounds that the paper task takes under faults, against none, over three seeds."""

import statistics

from common import train

FAULTS = ["--drop 0.2 --delay 2", "--drop 0.5 --delay 2", "--active 0.5", "--crash 3@500:1000"]


def rounds(flags):
    runs = [train(f"--preset paper --seed {seed} {flags}") for seed in range(3)]
    assert all(run["converged"] for run in runs), flags
    return [run["rounds"] for run in runs]


lossless = rounds("")
for fault in FAULTS:
    ratios = [faulty / clean for faulty, clean in zip(rounds(fault), lossless)]
    print(f"{fault}: {statistics.median(ratios):.2f} times ({min(ratios):.2f} to {max(ratios):.2f})", flush=True)
