"""Accuracy under privacy on Fashion-MNIST: the published recipe on one agent, and eight sites by each method, with a chart against ε."""

import statistics
import subprocess
from concurrent.futures import ThreadPoolExecutor

import matplotlib
from matplotlib.figure import Figure

from common import ROOT, KeptRuns, program

METHODS = {"ours": "Eight sites, at 1/100 of the bytes", "allreduce": "Eight sites by all-reduce", "alone": "A site alone"}
EPSILONS = (0.25, 0.5, 1, 3, 8)
SEEDS = (1, 2)

kept = KeptRuns("private_accuracy.jsonl")


def measure(job):
    command = [*program("TorchAdmm.Benchmarks"), "private-accuracy", *map(str, job)]
    return [float(figure) for figure in subprocess.run(command, check=True, capture_output=True).stdout.split()]


def accuracy(method, model, epsilon):
    """Prints each seed's figures, and returns the mean accuracy in percent."""
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda seed: kept.result_of([method, model, epsilon, seed], measure), SEEDS))
    print(method, model, *(f"{share:.2%} at ε {spent} and {sent:.2%} of the bytes;" for share, spent, sent in results), flush=True)
    return 100 * statistics.mean(result[0] for result in results)


def chart():
    matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": ""})
    figure = Figure(figsize=(7.6, 4.2), layout="constrained")
    axes = figure.subplots()
    for (method, label), style in zip(METHODS.items(), ("o-", "s--", "^-")):
        axes.plot(EPSILONS, [accuracy(method, "mlp", epsilon) for epsilon in EPSILONS], style, label=label)
    axes.set(title="An MLP on Fashion-MNIST", xlabel="Each site's ε (lower is more private)", ylabel="Test accuracy, %", xscale="log")
    axes.set_xticks(EPSILONS, map(str, EPSILONS))
    axes.minorticks_off()
    axes.grid(color="#E8E8E8")
    axes.legend(frameon=False)
    figure.savefig(ROOT / "docs/images/privacy.svg", metadata={"Date": None, "Creator": None})


for method in METHODS:
    accuracy(method, "cnn", 3)
accuracy("published", "cnn", 0)
chart()
