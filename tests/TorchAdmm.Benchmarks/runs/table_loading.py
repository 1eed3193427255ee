"""Time and peak memory of `train` for one round, on tables of 50 features, above those for a tiny one."""

import os
import subprocess
import tempfile
import time

from common import program

TOOL = program("TorchAdmm.Cli")


def measure(folder, rows):
    path = f"{folder}/{rows}.csv"
    subprocess.run([*TOOL, "generate", "--rows", str(rows), "--out", path], check=True)
    start = time.perf_counter()
    process = subprocess.Popen([*TOOL, "train", "--data", path, "--model", "logistic", "--rounds", "1"],
                               stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return time.perf_counter() - start, usage.ru_maxrss * 1024


with tempfile.TemporaryDirectory() as scratch:
    base_seconds, base_bytes = measure(scratch, 100)
    for count in (250_000, 500_000, 1_000_000):
        seconds, peak = measure(scratch, count)
        above = peak - base_bytes
        print(f"{count:,} rows: {seconds - base_seconds:.1f} s, {above / 1e6:.0f} MB, {above / (count * 50 * 4):.2f} times float32", flush=True)
