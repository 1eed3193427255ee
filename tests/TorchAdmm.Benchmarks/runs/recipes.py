"""Step efficiency of the recipes, beside SparseLoCo and against the bytes. Name some sections to run only those.

Figures are test scores, as means of three seeds. recipes.jsonl holds the runs behind the published figures, and none that it holds is
run again. Delete it to measure afresh.
"""

import json
import statistics
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import matplotlib
from matplotlib.figure import Figure

from common import ROOT, KeptRuns, program

GROUPS = {
    "core": ["mlp", "mlp-sgd", "finetune", "lenet", "field", "gru"],
    "more": ["mlp-split", "tiny-batch", "autoencoder", "ratings"],
    "set-aside": ["resnet", "attention", "words", "denoise"],
    "optimizers": ["lion", "muon", "adadelta"],
}
REPORTED = ["--seeds", "3", "--test"]
RATIOS = [1000, 100, 10]

# SparseLoCo gets one set of settings for all the recipes, as ours has: the best of these on the core group's validation rows.
RIVALS = [{}, {"outerLearningRate": 0.8}, {"localSteps": 2}, {"localSteps": 10}]

KEPT = KeptRuns("recipes.jsonl")


def measure(arguments):
    output = subprocess.run([*program("TorchAdmm.Benchmarks"), "recipes", *arguments], check=True, capture_output=True, text=True).stdout
    _, unit, alone, together, efficiency, sent, _ = output.splitlines()[1].split()
    return {"unit": unit, "alone": alone, "together": together, "efficiency": float(efficiency), "bytes": sent}


def run(names, flags):
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(lambda name: KEPT.result_of([name, *flags], measure), names))


def mean_efficiency(results):
    efficiencies = [result["efficiency"] for result in results]
    return statistics.geometric_mean(efficiencies) if min(efficiencies) > 0 else 0


def print_table(flags):
    for group, names in GROUPS.items():
        results = run(names, [*REPORTED, *flags])
        for name, result in zip(names, results):
            print(name, *result.values(), sep=" | ", flush=True)
        print(f"= {group}: {mean_efficiency(results):.2f}", flush=True)


def rival():
    candidates = [["--sparseloco", "--options", json.dumps(options)] for options in RIVALS]
    best = max(candidates, key=lambda flags: mean_efficiency(run(GROUPS["core"], flags)))
    print(*best)
    print_table(best)


def chart():
    names = GROUPS["core"]
    columns = [run(names, REPORTED if ratio == 100 else [*REPORTED, "--bytes", str(ratio)]) for ratio in RATIOS]
    for ratio, results in zip(RATIOS, columns):
        print(f"1/{ratio}: {mean_efficiency(results):.2f}", *(f"{result['together']} ({result['bytes']})" for result in results), sep=" | ")

    matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": ""})
    figure = Figure(figsize=(7.6, 4.2), layout="constrained")
    axes = figure.subplots()
    shares = [1 / ratio for ratio in RATIOS]
    for place, (name, marker) in enumerate(zip(names, "sv^Dx+")):
        axes.plot(shares, [results[place]["efficiency"] for results in columns], marker=marker, linewidth=1, alpha=0.8, label=name)
    axes.plot(shares, [mean_efficiency(results) for results in columns], "o-", color="black", linewidth=2.5, label="Geometric mean")
    axes.set(title="The core recipes", xlabel="Bytes while training, as a share of all-reduce's", ylabel="Step efficiency")
    axes.set(xscale="log", ylim=(0, 1.05))
    axes.set_xticks(shares, [f"1/{ratio:,}" for ratio in RATIOS])
    axes.minorticks_off()
    axes.grid(color="#E8E8E8")
    axes.legend(frameon=False)
    figure.savefig(ROOT / "docs/images/recipes-bytes.svg", metadata={"Date": None, "Creator": None})


SECTIONS = {"ours": lambda: print_table([]), "sparseloco": rival, "chart": chart}

for section in sys.argv[1:] or SECTIONS:
    SECTIONS[section]()
