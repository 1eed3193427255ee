"""What the whole-run benchmarks share. They use the Release build, so run `dotnet build -c Release` first."""

import json
import os
import pathlib
import subprocess

ROOT = pathlib.Path(__file__).resolve().parents[3]
FASHION = os.environ.get("FASHION", "/usr/share/datasets/fashion-mnist")


def program(project):
    return ["dotnet", str(next(ROOT.glob(f"artifacts/bin/{project}/release_*/{project}.dll")))]


def train(flags):
    """Runs `torchadmm train` and returns its JSON."""
    command = [*program("TorchAdmm.Cli"), "train", "--json", *flags.split()]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)
