"""Writes classifier.pt, a TorchScript module with parameters, buffers and dropout. Needs PyTorch."""

import io
import zipfile

import torch
from torch import nn


class Classifier(nn.Module):
    def __init__(self):
        super().__init__()
        self.hidden, self.head = nn.Parameter(torch.randn(8, 6) / 3), nn.Parameter(torch.randn(6, 3) / 3)
        self.register_buffer("shift", torch.full([6], 0.1))

    def forward(self, x):
        return torch.dropout(torch.tanh(x @ self.hidden + self.shift), 0.1, self.training) @ self.head


torch.manual_seed(0)
saved = io.BytesIO()
torch.jit.save(torch.jit.script(Classifier()), saved)

# The debugging records hold the paths of the sources.
with zipfile.ZipFile(saved) as whole, zipfile.ZipFile("classifier.pt", "w") as kept:
    for entry in whole.infolist():
        if not entry.filename.endswith("debug_pkl"):
            kept.writestr(entry.filename, whole.read(entry))
