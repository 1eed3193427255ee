"""Time to 85% test accuracy on Fashion-MNIST, with four processes on slow links. Needs root, iproute2, nats-server and PyTorch.

Each method first gets the same search on unlimited links: for ever longer cosine schedules, six settings are tried and the best on
validation rows is kept, until that one reaches 85% on the test images. That run is then timed on the slow links.
"""

import contextlib
import json
import os
import pathlib
import subprocess
import sys
import tempfile

from common import FASHION, program

AGENTS, TARGET, HUB = 4, 0.85, "10.77.0.100"
LENGTHS = [150, 200, 250, 300, 400, 500, 650, 800, 1000, 1300]
PYTORCH = [sys.executable, str(pathlib.Path(__file__).with_name("ddp_agent.py"))]
METHODS = {
    "TorchAdmm": (
        [*program("TorchAdmm.Benchmarks"), "slow-link-agent"],
        [dict(lr=lr, gamma=0.03, damping=damping) for lr, damping in ((0.3, 0), (0.6, 0), (1, 4), (1.6, 4), (1.6, 8), (2.6, 8))]),
    "PowerSGD": (
        PYTORCH,
        [dict(optimizer=name, lr=lr, rank=rank) for rank in (2, 4) for name, lr in (("sgd", 0.03), ("sgd", 0.07), ("adam", 0.003))]),
    "DDP": (
        PYTORCH,
        [dict(optimizer="sgd", lr=lr) for lr in (0.05, 0.1, 0.15)] + [dict(optimizer="adam", lr=lr) for lr in (0.003, 0.005, 0.008)]),
}


def space(name):
    return f"torchadmm-{os.getpid()}-{name}"


def inside(name, *command):
    return ["ip", "netns", "exec", space(name), *command]


def configure(name, command):
    return subprocess.run(inside(name, *command.split()), check=True, capture_output=True, text=True).stdout


@contextlib.contextmanager
def network():
    """A namespace for each agent, joined by a bridge in one more, where the NATS server runs."""
    with contextlib.ExitStack() as undo:
        for name in ("hub", *range(AGENTS)):
            subprocess.run(["ip", "netns", "add", space(name)], check=True)
            undo.callback(subprocess.run, ["ip", "netns", "delete", space(name)])
            configure(name, "ip link set lo up")
        configure("hub", "ip link add switch up type bridge")
        configure("hub", f"ip address add {HUB}/24 dev switch")
        for rank in range(AGENTS):
            configure("hub", f"ip link add port{rank} type veth peer name wire netns {space(rank)}")
            configure("hub", f"ip link set port{rank} master switch up")
            configure(rank, f"ip address add 10.77.0.{rank + 1}/24 dev wire")
            configure(rank, "ip link set wire up")
        server = subprocess.Popen(inside("hub", "nats-server", "-a", HUB), stderr=subprocess.DEVNULL)
        undo.callback(server.wait)
        undo.callback(server.kill)
        yield


def limit(megabits):
    for rank in range(AGENTS):
        for name, device in ((rank, "wire"), ("hub", f"port{rank}")):
            configure(name, f"tc qdisc replace dev {device} root tbf rate {megabits}mbit burst 16kb latency 400ms")


def bytes_on_wire():
    return sum(json.loads(configure(rank, "ip -s -j link show wire"))[0]["stats64"]["tx"]["bytes"] for rank in range(AGENTS)) / AGENTS


def run(command, trials):
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as undo:
        agents = []
        for rank in range(AGENTS):
            job = dict(rank=rank, hub=HUB, data=FASHION, store=f"{folder}/store", trials=trials)
            agents.append(subprocess.Popen(
                inside(rank, *command, json.dumps(job)), stdout=subprocess.PIPE, env={**os.environ, "GLOO_SOCKET_IFNAME": "wire"}))
            undo.callback(agents[-1].kill)
        outputs = [agent.communicate(timeout=1200)[0] for agent in agents]
        return [json.loads(line) for line in outputs[0].splitlines()]


def search(command, settings):
    for rounds in LENGTHS:
        trials = [dict(setting, rounds=rounds) for setting in settings]
        trial, result = max(zip(trials, run(command, trials), strict=True), key=lambda pair: pair[1]["validation"])
        print(f"  {trial}: validation {result['validation']:.4f}, test {result['test']:.4f}", flush=True)
        if result["test"] >= TARGET:
            return trial
    sys.exit("No schedule reached the target.")


def time_on(link, name, trial):
    before = bytes_on_wire()
    [result] = run(METHODS[name][0], [trial])
    sent = bytes_on_wire() - before
    steps = f" ({result['stepping']:.2f} s before Finish)" if "stepping" in result else ""
    print(f"{link}, {name}: {result['seconds']:.2f} s{steps}, {sent / 1e6:.1f} MB an agent, test {result['test']:.4f}", flush=True)


def check_overlap(trial, megabits=10):
    """On a link about as slow as the computing, sending in turn would take their sum, and sending meanwhile the larger of the two."""
    command, trials = METHODS["TorchAdmm"][0], [dict(trial, rounds=1500)]
    before = bytes_on_wire()
    [unlimited] = run(command, trials)
    wire = (bytes_on_wire() - before) * 8 / (megabits * 1e6)
    limit(megabits)
    [limited] = run(command, trials)
    print(f"overlap: computing {unlimited['seconds']:.1f} s, sending {wire:.1f} s, together {limited['seconds']:.1f} s", flush=True)


with network():
    # Trials found earlier may be given as JSON, by method, to skip the search.
    chosen = json.loads(sys.argv[1]) if sys.argv[1:] else {name: search(*method) for name, method in METHODS.items()}
    print(json.dumps(chosen), flush=True)
    check_overlap(chosen["TorchAdmm"])
    for rate in (20, 100):
        limit(rate)
        for method, best in chosen.items():
            time_on(f"{rate} Mbit/s", method, best)
