"""A private step of ours beside Opacus's, on the same models and one core. It needs a current PyTorch and Opacus.

Opacus gets the best of its modes on each model, and its usual noise, which is not from a cryptographic generator.
"""

import statistics
import subprocess
import time
import warnings

import opacus
import torch
from torch import nn
from torch.nn import functional

from common import program

ROWS, TOKENS, LENGTH, WIDTH, HEADS = 8192, 2000, 32, 128, 4


def mlp():
    return nn.Sequential(nn.Flatten(), nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 10))


def cnn():
    first = [nn.Conv2d(1, 16, 8, 2, padding=2), nn.Tanh(), nn.MaxPool2d(2, 1)]
    second = [nn.Conv2d(16, 32, 4, 2), nn.Tanh(), nn.MaxPool2d(2, 1)]
    return nn.Sequential(*first, *second, nn.Flatten(), nn.Linear(512, 32), nn.Tanh(), nn.Linear(32, 10))


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.project = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, 3 * WIDTH))
        self.merge = nn.Linear(WIDTH, WIDTH)
        self.feed = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, 4 * WIDTH), nn.GELU(), nn.Linear(4 * WIDTH, WIDTH))

    def forward(self, x):
        parts = self.project(x).view(-1, LENGTH, 3, HEADS, WIDTH // HEADS).permute(2, 0, 3, 1, 4)
        x = x + self.merge(functional.scaled_dot_product_attention(*parts).transpose(1, 2).reshape(x.shape))
        return x + self.feed(x)


class Transformer(nn.Module):
    def __init__(self):
        super().__init__()
        self.tokens = nn.Embedding(TOKENS, WIDTH)
        self.positions = nn.Embedding(LENGTH, WIDTH)
        self.blocks = nn.Sequential(Block(), Block(), nn.LayerNorm(WIDTH))
        self.head = nn.Linear(WIDTH, 10)

    def forward(self, x):
        return self.head(self.blocks(self.tokens(x) + self.positions(torch.arange(LENGTH).repeat(len(x), 1))).mean(1))


def milliseconds(step):
    start, steps = time.perf_counter(), 0
    while time.perf_counter() - start < 0.4:
        step()
        steps += 1
    return 1000 * (time.perf_counter() - start) / steps


def theirs(create, batch, mode):
    """The time of a step in one of Opacus's modes, or of a plain one. It is None if that mode cannot run the model."""
    model = create()
    features = torch.randint(TOKENS, (ROWS, LENGTH)) if create is Transformer else torch.randn(ROWS, 1, 28, 28)
    labels = torch.randint(10, (ROWS,))
    optimizer = torch.optim.SGD(model.parameters(), 0.01)
    criterion = nn.CrossEntropyLoss()
    if mode != "plain":
        loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(features, labels), batch)
        settings = dict(noise_multiplier=1.0, max_grad_norm=1.0, grad_sample_mode=mode, criterion=criterion, poisson_sampling=False)
        model, optimizer, *rest = opacus.PrivacyEngine().make_private(module=model, optimizer=optimizer, data_loader=loader, **settings)
        criterion = rest[0] if mode == "ghost" else criterion

    def step():
        rows = torch.randint(ROWS, (batch,))
        optimizer.zero_grad()
        criterion(model(features.index_select(0, rows)), labels[rows]).backward()
        optimizer.step()

    try:
        step()
    except (RuntimeError, NotImplementedError):
        return None
    return statistics.median(milliseconds(step) for _ in range(3))


warnings.simplefilter("ignore")
torch.set_num_threads(1)
print(f"PyTorch {torch.__version__}, Opacus {opacus.__version__}. Milliseconds a step:")
for name, create, batch in (("mlp", mlp, 256), ("cnn", cnn, 256), ("transformer", Transformer, 64)):
    output = subprocess.run([*program("TorchAdmm.Benchmarks"), "private-step", name, str(batch)], check=True, capture_output=True).stdout
    plain, ours = map(float, output.split())
    modes = {mode: theirs(create, batch, mode) for mode in ("plain", "ghost", "hooks", "ew", "functorch")}
    times = ", ".join(f"{mode} {time:.2f}" for mode, time in modes.items() if time)
    print(f"{name} at {batch}: plain {plain:.2f}, ours {ours:.2f}, {ours / plain:.2f} times. PyTorch: {times}", flush=True)
