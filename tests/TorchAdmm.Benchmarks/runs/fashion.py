"""Accuracy, bytes and time on the Fashion task. Name some rows to run only those."""

import statistics
import sys
from concurrent.futures import ThreadPoolExecutor

from common import FASHION, train

BY_LABEL = "--partition by-label"
CHOCO = "--algorithm choco --compressor top:2.1%"

# The baselines' settings were chosen as the defaults were: with --holdout 0.1, never on the test images.
ROWS = {
    "catg-iid": "",
    "catg-by-label": BY_LABEL,
    "allreduce": "--algorithm allreduce",
    "plain-catg-iid": "--damping 0",
    "plain-catg-by-label": f"--damping 0 {BY_LABEL}",
    "plain-allreduce": "--damping 0 --algorithm allreduce",
    "choco-iid": f"{CHOCO} --lr 1 --gamma 0.03 --momentum 0.9",
    "choco-by-label": f"{CHOCO} --damping 0 --lr 0.15 --gamma 0.12 {BY_LABEL}",
    "beer-iid": "--algorithm beer --lr 0.8 --gamma 0.02 --momentum 0.9",
    "beer-by-label": f"--algorithm beer --lr 0.12 --gamma 0.06 {BY_LABEL}",
    "plain-beer-by-label": f"--algorithm beer --damping 0 --lr 0.01 --gamma 0.06 {BY_LABEL}",
    "catg-16-bit-by-label": f"--link-state 16 {BY_LABEL}",
    "catg-lossy-by-label": f"--drop 0.2 {BY_LABEL}",
    "catg-lossy-16-bit-by-label": f"--drop 0.2 --link-state 16 {BY_LABEL}",
    "catg-inner-adam-by-label": f"--optimizer adam {BY_LABEL}",
    "catg-damped-inner-adam-by-label": f"--optimizer adam --damping 8 {BY_LABEL}",
    "cnn-catg": "--model cnn",
    "cnn-allreduce": "--model cnn --algorithm allreduce",
    "cnn:group-catg-by-label": f"--model cnn:group {BY_LABEL}",
    "cnn:group-allreduce": f"--model cnn:group --algorithm allreduce {BY_LABEL}",
    "cnn:group-catg-by-label-short": f"--model cnn:group --epochs 4 {BY_LABEL}",
    "cnn:group-allreduce-short": f"--model cnn:group --epochs 4 --algorithm allreduce {BY_LABEL}",
}


def run(flags, seed):
    model = "" if "--model" in flags else "--model mlp:128"
    length = "" if "--epochs" in flags else "--epochs 10"
    return train(f"--data {FASHION} {model} {length} --threads 1 --measure-every 9999 --seed {seed} {flags}")


with ThreadPoolExecutor(2) as pool:
    pending = {name: [pool.submit(run, ROWS[name], seed) for seed in range(3)] for name in sys.argv[1:] or ROWS}
    for name, futures in pending.items():
        runs = [future.result() for future in futures]
        accuracies = [100 * result["test_accuracy"] for result in runs]
        sent, seconds = (statistics.mean(result[key] for result in runs) for key in ("bytes_per_agent_round", "seconds"))
        print(f"{name}: {statistics.mean(accuracies):.2f}% ({min(accuracies):.2f} to {max(accuracies):.2f}), "
              f"{sent:.0f} B an agent a round, {seconds:.1f} s", flush=True)
