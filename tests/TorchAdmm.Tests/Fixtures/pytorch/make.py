"""Writes this folder's files with real PyTorch: an 8-12-3 network in both of its formats, and its outputs for a row of ones."""

import pathlib

import torch
from safetensors.torch import save_file

here = pathlib.Path(__file__).parent
torch.manual_seed(1)
model = torch.nn.Sequential(torch.nn.Linear(8, 12), torch.nn.Tanh(), torch.nn.Linear(12, 3))
torch.save(model.state_dict(), here / "mlp.pt")
save_file(model.state_dict(), here / "mlp.safetensors")
(here / "outputs.txt").write_text("".join(f"{output}\n" for output in model(torch.ones(8)).tolist()))
