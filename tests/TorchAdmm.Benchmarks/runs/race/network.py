"""A network namespace for each agent, and one more that routes between them and runs the NATS server. It needs root and iproute2.

tbf limits each agent's line in both directions. For a delay, the two ends of a line are TUN devices, between which a process of ours
holds every packet back. That serves gloo and NATS alike, and kernels without netem.
"""

import collections
import contextlib
import ctypes
import fcntl
import multiprocessing
import os
import select
import struct
import subprocess
import time

HUB = "10.77.0.100"
TUNSETIFF, TUN_WITHOUT_HEADER = 0x400454CA, 0x1001


def space(name):
    return f"torchadmm-{os.getpid()}-{name}"


def inside(name, *command):
    return ["ip", "netns", "exec", space(name), *command]


def configure(name, command):
    subprocess.run(inside(name, *command.split()), check=True, capture_output=True)


def tunnel(name, device):
    """Makes a TUN device inside a namespace, and returns its descriptor."""
    setns = ctypes.CDLL(None, use_errno=True).setns
    with open("/proc/thread-self/ns/net") as own, open(f"/run/netns/{space(name)}") as other:
        if setns(other.fileno(), 0) != 0:
            raise OSError(ctypes.get_errno(), "setns")
        try:
            descriptor = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
            fcntl.ioctl(descriptor, TUNSETIFF, struct.pack("16sH", device.encode(), TUN_WITHOUT_HEADER))
        finally:
            setns(own.fileno(), 0)
    return descriptor


def hold_back(other_end, seconds):
    os.nice(-15)
    held, ready = collections.deque(), select.epoll()
    for descriptor in other_end:
        ready.register(descriptor, select.EPOLLIN)
    while True:
        # Waking at most once a millisecond leaves the cores to the agents.
        time.sleep(0.001)
        now = time.monotonic()
        for descriptor, _ in ready.poll(0):
            with contextlib.suppress(BlockingIOError):
                while True:
                    held.append((now + seconds - 0.001, other_end[descriptor], os.read(descriptor, 2048)))
        while held and held[0][0] <= now:
            os.write(*held.popleft()[1:])


@contextlib.contextmanager
def network(agents, link):
    """A round trip between two agents crosses four lines."""
    with contextlib.ExitStack() as undo:
        for name in ("hub", *range(agents)):
            subprocess.run(["ip", "netns", "add", space(name)], check=True)
            undo.callback(subprocess.run, ["ip", "netns", "delete", space(name)])
            configure(name, "ip link set lo up")
        configure("hub", "sysctl -w net.ipv4.ip_forward=1")
        configure("hub", f"ip address add {HUB} dev lo")
        other_end = {}
        for rank in range(agents):
            if link.round_trip:
                near, far = tunnel(rank, "wire"), tunnel("hub", f"port{rank}")
                other_end |= {near: far, far: near}
                undo.callback(os.close, near)
                undo.callback(os.close, far)
            else:
                configure("hub", f"ip link add port{rank} type veth peer name wire netns {space(rank)}")
            for name, device, own, peer in ((rank, "wire", f"10.77.0.{rank + 1}", HUB), ("hub", f"port{rank}", HUB, f"10.77.0.{rank + 1}")):
                configure(name, f"ip address add {own} peer {peer} dev {device}")
                configure(name, f"ip link set {device} up")
                configure(name, f"tc qdisc add dev {device} root tbf rate {link.megabits}mbit burst {max(3, link.megabits)}kb latency 1s")
            configure(rank, f"ip route add 10.77.0.0/24 via {HUB}")

        if other_end:
            delay = multiprocessing.get_context("fork").Process(target=hold_back, args=(other_end, link.round_trip / 4))
            delay.start()
            undo.callback(delay.join)
            undo.callback(delay.kill)
        server = undo.enter_context(subprocess.Popen(inside("hub", "nats-server", "-a", HUB), stderr=subprocess.DEVNULL))
        undo.callback(server.kill)
        yield
