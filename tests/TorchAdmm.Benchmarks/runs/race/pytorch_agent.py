"""PyTorch's side of time_to_target.py, and the twin of RaceAgent.cs: DistributedDataParallel with PowerSGD, or periodic model averaging, on gloo.

Without a store it is one process that takes all the agents' batches at once. PowerSGD is linear, so that gives the same model.
"""

import json
import math
import os
import pathlib
import sys
import time

# These pin an old OpenBLAS kernel on some machines, which would slow PyTorch down.
for variable in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
    os.environ.pop(variable, None)
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks import powerSGD_hook
from torch.distributed.algorithms.model_averaging.averagers import PeriodicModelAverager

AGENTS, CONTEXT, WIDTH, HEADS, WARM_UP = 8, 32, 64, 2, 50
JOB = json.loads(sys.argv[1])
FASHION = JOB["task"] == "fashion"


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.project = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, 3 * WIDTH, bias=False))
        self.merge = nn.Linear(WIDTH, WIDTH, bias=False)
        self.feed = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, 4 * WIDTH, bias=False), nn.ReLU(), nn.Linear(4 * WIDTH, WIDTH, bias=False))
        self.mask = torch.full((CONTEXT, CONTEXT), -math.inf).triu(1)

    def forward(self, x):
        query, key, value = self.project(x).view(len(x), CONTEXT, 3, HEADS, -1).permute(2, 0, 3, 1, 4)
        attended = (query @ key.mT / math.sqrt(WIDTH / HEADS) + self.mask).softmax(-1) @ value
        x = x + self.merge(attended.transpose(1, 2).reshape(x.shape))
        return x + self.feed(x)


class ByteTransformer(nn.Module):
    def __init__(self):
        super().__init__()
        self.bytes, self.positions = nn.Embedding(256, WIDTH), nn.Embedding(CONTEXT, WIDTH)
        self.layers = nn.Sequential(Block(), Block(), nn.LayerNorm(WIDTH), nn.Linear(WIDTH, 256, bias=False))
        for module in self.modules():
            if isinstance(module, nn.LayerNorm):
                module.bias = None

    def forward(self, x):
        return self.layers(self.bytes(x) + self.positions.weight)


def read(part):
    def load(kind, dtype):
        return torch.from_numpy(np.fromfile(f"{JOB['data']}/{JOB['task']}-{part}.{kind}", dtype))

    if FASHION:
        return load("x", np.float32).view(-1, 784), load("y", np.int64)
    return load("x", np.int64).view(-1, CONTEXT), load("y", np.int64).view(-1, CONTEXT)


def batches(x, y, size):
    while True:
        for rows in torch.randperm(len(x))[: len(x) // size * size].split(size):
            yield x[rows], y[rows]


def loss(model, x, y):
    return nn.functional.cross_entropy(model(x).flatten(0, -2), y.flatten())


def make_optimizer(model, trial):
    if not FASHION:
        return torch.optim.AdamW(model.parameters(), trial["rate"], betas=(0.9, 0.99), weight_decay=0)
    if trial["optimizer"] == "sgd":
        return torch.optim.SGD(model.parameters(), trial["rate"], momentum=0.9)
    return torch.optim.Adam(model.parameters(), trial["rate"])


def train(model, trial):
    """Returns the seconds. They leave out broadcasting the model, and the two steps that PyTorch's PowerSGD must send whole."""
    stepped, averager, steps, untimed = model, None, trial["steps"], 2 * (trial["method"] == "powersgd")
    if trial["method"] == "powersgd":
        stepped = nn.parallel.DistributedDataParallel(model)
        state = powerSGD_hook.PowerSGDState(None, matrix_approximation_rank=trial["rank"], start_powerSGD_iter=2)
        stepped.register_comm_hook(state, powerSGD_hook.powerSGD_hook)
    else:
        averager = PeriodicModelAverager(trial["localSteps"], warmup_steps=trial["localSteps"] - 1)
    optimizer = make_optimizer(model, trial)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda t: min(1, (t + 1) / WARM_UP) * (1 + math.cos(math.pi * t / steps)) / 2)
    streams = [batches(*shard, 32 if FASHION else 4) for shard in SHARDS]
    for step in range(steps):
        if step == untimed:
            dist.barrier()
            start = time.perf_counter()
        optimizer.zero_grad()
        loss(stepped, *map(torch.cat, zip(*map(next, streams)))).backward()
        optimizer.step()
        schedule.step()
        if averager:
            averager.average_parameters(model.parameters())
    seconds = time.perf_counter() - start
    return {"seconds": seconds, "stepping": seconds, "untimed": untimed}


@torch.no_grad()
def score(model, x, y):
    """Bits a byte, or the percentage of errors."""
    if FASHION:
        return 100 * (model(x).argmax(1) != y).float().mean().item()
    return np.mean([loss(model, *batch).item() for batch in zip(x.split(64), y.split(64))]) / math.log(2)


torch.set_num_threads(1)
assert "openblas" in pathlib.Path("/proc/self/maps").read_text(), "Install libopenblas0. With the reference BLAS, PyTorch is far slower."
if "store" in JOB:
    SHARDS = [read(JOB["rank"])]
    dist.init_process_group("gloo", f"file://{JOB['store']}", rank=JOB["rank"], world_size=AGENTS)
else:
    SHARDS = [read(rank) for rank in range(AGENTS)]
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)

for line in sys.stdin:
    settings = json.loads(line)
    torch.manual_seed(settings.get("seed", 0))
    network = nn.Sequential(nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 10)) if FASHION else ByteTransformer()
    result = train(network, settings)
    if dist.get_rank() == 0 and settings.get("scored", True):
        result |= {part: score(network, *read(part)) for part in ("validation", "test")}
    print(json.dumps(result), flush=True)

# With the hook, PyTorch 1.13 sometimes aborts while shutting down.
os._exit(0)
