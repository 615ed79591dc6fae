"""A user's training program, run once for each round, with no shell."""

import os
import re
import shutil
import signal
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

from fl_geomedian.checks.arguments import read_positive

_PLACEHOLDER = re.compile(r"\{(model|trained|round)\}")
_TO_END = 5.0  # seconds between asking a trainer to end and killing it


class TrainerFailed(Exception):
    """Why a round has no trained model at this site."""


class Trainer:
    """With `to_stderr`, what the program prints stays out of this one's output."""

    def __init__(self, command: Sequence[str], timeout: float | None, *, to_stderr: bool) -> None:
        named = {name for word in command for name in _PLACEHOLDER.findall(word)}
        if not {"model", "trained"} <= named:
            raise ValueError(
                "the trainer's command must hold {model} and {trained}, as in: "
                "-- python train.py {model} {trained}"
            )
        if not shutil.which(command[0]):
            raise ValueError(
                f"the trainer {command[0]!r} is no program that can be run here. Give its words "
                "apart, and a script in this folder as ./NAME, with permission to execute"
            )
        self._command, self._stdout = command, 2 if to_stderr else None
        self._timeout = None if timeout is None else read_positive(timeout, "--trainer-timeout")

    def run(self, values: Mapping[str, object], why_stop: Callable[[], str]) -> None:
        """Until it ends, or `why_stop` gives a reason. No process that it started is left."""
        words = [_PLACEHOLDER.sub(lambda found: str(values[found[1]]), w) for w in self._command]
        begun = time.monotonic()
        try:
            process = subprocess.Popen(
                words, stdin=subprocess.DEVNULL, stdout=self._stdout, process_group=0
            )
        except OSError as error:
            raise TrainerFailed(f"the trainer could not be started: {error}") from error
        try:
            while (status := _wait(process, 0.2)) is None:
                if self._timeout and time.monotonic() > begun + self._timeout:
                    raise TrainerFailed(f"the trainer was stopped after {self._timeout:g} s")
                if reason := why_stop():
                    raise TrainerFailed(f"the trainer was stopped, since {reason}")
        finally:
            _end(process)
        if status:
            how = f"status {status}" if status > 0 else f"signal {-status}"
            raise TrainerFailed(f"the trainer ended with {how}")


def _wait(process: "subprocess.Popen[bytes]", seconds: float) -> int | None:
    with suppress(subprocess.TimeoutExpired):
        return process.wait(seconds)
    return None


def _end(process: "subprocess.Popen[bytes]") -> None:
    try:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGTERM)
        _wait(process, _TO_END)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
