"""PyTorch's side of slow_link.py: one rank of DistributedDataParallel on gloo, with or without the PowerSGD hook."""

import gzip
import itertools
import json
import os
import sys
import time

import numpy as np
import torch
import torch.distributed as dist
from torch.distributed.algorithms.ddp_comm_hooks import powerSGD_hook

AGENTS, TRAIN_ROWS = 4, 55_000
job = json.loads(sys.argv[1])


def read(name, header):
    with gzip.open(f"{job['data']}/{name}-ubyte.gz") as file:
        return torch.from_numpy(np.frombuffer(file.read(), np.uint8, offset=header).copy())


def rows(x, y):
    return (x.float() - sample.mean()) / sample.std(), y.long()


def batches(count):
    while True:
        yield from torch.randperm(count)[: count // 32 * 32].split(32)


def train(model, trial):
    parallel = torch.nn.parallel.DistributedDataParallel(model)
    if "rank" in trial:
        state = powerSGD_hook.PowerSGDState(None, matrix_approximation_rank=trial["rank"], start_powerSGD_iter=2)
        parallel.register_comm_hook(state, powerSGD_hook.powerSGD_hook)
    if trial["optimizer"] == "adam":
        optimizer = torch.optim.Adam(model.parameters(), trial["lr"])
    else:
        optimizer = torch.optim.SGD(model.parameters(), trial["lr"], momentum=0.9, nesterov=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, trial["rounds"])
    dist.barrier()
    start = time.perf_counter()
    for batch in itertools.islice(batches(len(shard[1])), trial["rounds"]):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(parallel(shard[0][batch]), shard[1][batch]).backward()
        optimizer.step()
        schedule.step()
    return time.perf_counter() - start


torch.set_num_threads(1)
images, labels = read("train-images-idx3", 16).view(-1, 784), read("train-labels-idx1", 8)
sample = images[:5000].float()
own = slice(job["rank"], TRAIN_ROWS, AGENTS)
shard = rows(images[own], labels[own])
scored = {
    "validation": rows(images[TRAIN_ROWS:], labels[TRAIN_ROWS:]),
    "test": rows(read("t10k-images-idx3", 16).view(-1, 784), read("t10k-labels-idx1", 8)),
}
dist.init_process_group("gloo", f"file://{job['store']}", rank=job["rank"], world_size=AGENTS)
for settings in job["trials"]:
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(784, 128), torch.nn.ReLU(), torch.nn.Linear(128, 10))
    seconds = train(network, settings)
    if job["rank"] == 0:
        accuracies = {name: (network(x).argmax(1) == y).float().mean().item() for name, (x, y) in scored.items()}
        print(json.dumps({"seconds": seconds, **accuracies}), flush=True)

# With the hook, PyTorch 1.13 sometimes aborts while shutting down.
dist.barrier()
os._exit(0)
