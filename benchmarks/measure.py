"""Time and peak memory of a call, and Markdown tables of them. Memory needs Linux and glibc."""

import ctypes
import gc
import multiprocessing
import re
import time
from pathlib import Path

import numpy as np


def _status(field):
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def peak_memory(reset=False):
    """Return this process's peak memory in MB. With `reset`, it first falls to the current use."""
    if reset:
        Path("/proc/self/clear_refs").write_text("5")
    return _status("VmHWM")


def measure(call, prepare=tuple, repeats=5, budget=4.0):
    """Return the last result, the best seconds and the MB by which a call raises peak memory.

    `prepare` makes the arguments, outside the clock. After the first call, which may compile,
    repeats stop once `budget` seconds are spent.
    """
    times, peaks, result = [], [], None
    while len(times) < repeats and sum(times[1:]) < budget:
        arguments, result = prepare(), None
        gc.collect()
        ctypes.CDLL(None).malloc_trim(0)
        before, start = peak_memory(reset=True), time.perf_counter()
        result = call(*arguments)
        times.append(time.perf_counter() - start)
        peaks.append(peak_memory() - before)
    return result, min(times), min(peaks)


def in_turns(timers, rounds):
    """Call each timer once a round, so that a slow spell of the machine meets them all.

    Timers return seconds and MB. Give each one's median seconds, least MB, and the median of its
    time over the first timer's in the same round.
    """
    figures = np.array([[timer()[:2] for timer in timers.values()] for _ in range(rounds)])
    seconds, peaks = figures[..., 0], figures[..., 1]
    ratios = np.median(seconds / seconds[:, :1], axis=0)
    rows = zip(np.median(seconds, axis=0), peaks.min(axis=0), ratios, strict=True)
    return dict(zip(timers, rows, strict=True))


def apart(call, seconds=None):
    """Run `call` in a forked process. None means that it took over `seconds`, or died."""
    receiver, sender = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("fork").Process(target=lambda: sender.send(call()))
    process.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(seconds) else None
    except EOFError:
        return None
    finally:
        process.kill()
        process.join()


def stolen_since():
    """A function that gives the share of CPU time which the host has since taken from this VM."""

    def ticks():
        user, nice, system, *_, steal = map(int, Path("/proc/stat").read_text().split()[1:9])
        return np.array([steal, user + nice + system + steal])

    start = ticks()
    return lambda: f"{np.divide(*(ticks() - start)):.0%}"


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def hostile_table(costs):
    """Print what `in_turns` gave for each shape, with clean data as its first timer."""
    header("time over clean", *costs)
    for kind in list(next(iter(costs.values())))[1:]:
        row(kind, *(f"{figures[kind][2]:.1f}" for figures in costs.values()))
