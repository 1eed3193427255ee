"""Opens what we write in real PyTorch, and fails if that does not fit. Needs a current PyTorch, safetensors and transformers."""

import csv
import io
import json
import pathlib
import subprocess
import tempfile

import torch
import transformers
from safetensors.torch import load_file
from torch import nn

from common import ROOT, program, train

DIGITS = ROOT / "data/digits.csv"


def stage(inputs, outputs):
    return [nn.Conv2d(inputs, outputs, 3, padding=1, bias=False), nn.BatchNorm2d(outputs), nn.MaxPool2d(2), nn.ReLU()]


MODELS = {
    "logistic": nn.Linear(64, 10),
    "mlp:16": nn.Sequential(nn.Linear(64, 16), nn.ReLU(), nn.Linear(16, 10)),
    "cnn": nn.Sequential(nn.Unflatten(1, (1, 8, 8)), *stage(1, 8), *stage(8, 16), nn.Flatten(), nn.Linear(64, 10)),
}


def tool(*arguments):
    return subprocess.run([*program("TorchAdmm.Cli"), *map(str, arguments)], check=True, capture_output=True, text=True).stdout


def numbers(text, columns):
    return torch.tensor([[float(cell) for cell in row[columns]] for row in list(csv.reader(io.StringIO(text)))[1:]])


def check_export(name, model, folder):
    train(f"--data {DIGITS} --model {name} --agents 2 --rounds 50 --out {folder}")
    columns = json.loads((folder / "model.json").read_text())["model"]["schema"]["features"]
    shift, scale, limit = (torch.tensor([column.get(key, torch.inf) for column in columns]) for key in ("shift", "scale", "limit"))
    unit = torch.tensor([column.get("log_unit", torch.nan) for column in columns])
    rows = numbers(DIGITS.read_text(), slice(64))
    inputs = ((torch.where(unit.isnan(), rows, (rows / unit).asinh()) - shift) / scale).clamp(-limit, limit)
    expected = numbers(tool("predict", "--model", folder, "--data", DIGITS), slice(1, None))
    for file, load in (("weights.pt", torch.load), ("weights.safetensors", load_file)):
        tool("export", "--model", folder, "--out", folder / file)
        model.load_state_dict(load(folder / file))
        torch.testing.assert_close(model.eval()(inputs).softmax(1), expected, atol=1e-5, rtol=0)
        print(f"{name} as {file} gives the tool's probabilities.")


def check_fine_tuned(folder):
    subprocess.run([*program("FineTuning"), "whole", "pooled", "2"], check=True, capture_output=True, cwd=folder)
    weights = load_file(folder / "artifacts/fine-tuning/whole-pooled.safetensors")
    configuration = transformers.BertConfig(hidden_size=384, num_hidden_layers=6, intermediate_size=1536)
    missing, unexpected = transformers.BertModel(configuration, add_pooling_layer=False).load_state_dict(weights, strict=False)
    assert not missing and sorted(unexpected) == ["classifier.bias", "classifier.weight"], (missing, unexpected)
    print("The fine-tuned MiniLM loads into transformers' BertModel.")


with tempfile.TemporaryDirectory() as temporary:
    for name, model in MODELS.items():
        check_export(name, model, pathlib.Path(temporary, name.replace(":", "")))
    check_fine_tuned(pathlib.Path(temporary))
