"""Hosts in network namespaces of their own, with a delay between them. It needs root, ip and nft.

Each host has a TUN device, and this process carries the packets, so the kernel needs no netem.
"""

import fcntl
import os
import queue
import selectors
import socket
import struct
import subprocess
import threading
import time
from contextlib import ExitStack, contextmanager, suppress

_TUNSETIFF, _TUN_WITHOUT_HEADER = 0x400454CA, 0x1001
_DROP_INBOUND = """table inet site { chain input {
    type filter hook input priority 0; tcp flags & (syn | ack) == syn drop; }; }"""


def address_of(host):
    return f"10.77.0.{host + 1}"


def _run(*words, **options):
    subprocess.run(words, check=True, text=True, **options)


@contextmanager
def hosts(count, firewalled, delay):
    """Yields for each host the words that run a command on it."""
    devices, prefixes = {}, []
    with ExitStack() as stack:
        for host in range(count):
            name = f"site{os.getpid()}-{host}"
            _run("ip", "netns", "add", name)
            stack.callback(_run, "ip", "netns", "delete", name)
            devices[address_of(host)] = device = os.open("/dev/net/tun", os.O_RDWR)
            fcntl.ioctl(device, _TUNSETIFF, struct.pack("16sH", name.encode(), _TUN_WITHOUT_HEADER))
            _run("ip", "link", "set", name, "netns", name)
            prefixes.append(inside := ["ip", "netns", "exec", name])
            _run(*inside, "ip", "address", "add", f"{address_of(host)}/24", "dev", name)
            _run(*inside, "ip", "link", "set", name, "up")
            if host in firewalled:
                _run(*inside, "nft", "-f", "-", input=_DROP_INBOUND)
        line = queue.SimpleQueue()
        threading.Thread(target=_take, args=(devices, line, delay), daemon=True).start()
        threading.Thread(target=_give, args=(devices, line), daemon=True).start()
        yield prefixes


def _take(devices, line, delay):
    selector = selectors.DefaultSelector()
    for device in devices.values():
        selector.register(device, selectors.EVENT_READ)
    with suppress(OSError):  # the hosts are gone
        while True:
            for ready, _ in selector.select():
                line.put((time.monotonic() + delay, os.read(ready.fd, 65_536)))


def _give(devices, line):
    with suppress(OSError):
        while True:
            due, packet = line.get()
            time.sleep(max(due - time.monotonic(), 0))
            if packet[0] >> 4 == 4 and (to := devices.get(socket.inet_ntoa(packet[16:20]))):
                os.write(to, packet)
