"""Two processes train an MLP of 25 million parameters over NATS, save, resume and finish. Needs nats-server, and 8 GB of disk."""

import json
import os
import pathlib
import subprocess
import tempfile

from common import nats_server, program

FIRST, LAST = 10, 50
TASK = "--data synthetic --rows 1000 --features 5000 --model mlp:5000 --agents 2"


def train(server, folder, flags, rounds):
    """Returns the first agent's summary, and the higher peak memory."""
    command = [*program("TorchAdmm.Cli"), "train", *f"{TASK} {flags} --rounds {rounds} --checkpoint-every 1000".split(), "--transport", server]
    agents = [
        subprocess.Popen([*command, "--rank", str(rank), "--run-id", f"large-{rounds}", "--out", f"{folder}/{rank}"],
                         stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        for rank in range(2)
    ]
    endings = [os.wait4(agent.pid, 0) for agent in agents]
    assert all(status == 0 for _, status, _ in endings), command
    return json.loads(pathlib.Path(folder, "0", "summary.json").read_text()), 1024 * max(usage.ru_maxrss for _, _, usage in endings)


with nats_server() as server:
    for flags in ("--algorithm catg", "--local-optimizer adamw --lr 0.0001"):
        with tempfile.TemporaryDirectory() as folder:
            first, peak = train(server, folder, flags, FIRST)
            saved = max(file.stat().st_size for file in pathlib.Path(folder, "0", "checkpoints").iterdir())
            last, resumed_peak = train(server, folder, flags + " --resume", LAST)

        # Both runs end alike, so their difference is that of the rounds.
        sent = [run["bytes_per_agent_round"] * run["rounds"] for run in (first, last)]
        each = (sent[1] - sent[0]) / (LAST - FIRST)
        print(f"{flags}: {last['parameters']:,} parameters, {each / 1e3:.0f} kB a round against {last['allreduce_bytes_per_agent_round'] / 1e6:.0f} MB, "
              f"ending {(sent[0] - FIRST * each) / 1e6:.0f} MB, {(last['seconds'] - first['seconds']) / (LAST - FIRST):.2f} s a round, "
              f"peak {peak / 1e9:.2f} GB and {resumed_peak / 1e9:.2f} GB resumed, checkpoint {saved / 1e9:.2f} GB, "
              f"training loss {first['train_loss']:.3g} then {last['train_loss']:.3g}", flush=True)
