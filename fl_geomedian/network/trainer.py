"""Run a user's training program once per round, without a shell."""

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
# A trainer gets this many seconds between SIGTERM and SIGKILL.
_GRACE_SECONDS = 5.0


class TrainerFailed(Exception):
    """The trainer produced no model in this round. The text gives the reason."""


class TrainerCommand:
    """A training command with the placeholders {model}, {trained} and optionally {round}.

    With `to_stderr`, the program's standard output is redirected to standard error.
    """

    def __init__(self, command: Sequence[str], timeout: float | None, *, to_stderr: bool) -> None:
        named = {name for word in command for name in _PLACEHOLDER.findall(word)}
        if not {"model", "trained"} <= named:
            raise ValueError(
                "the trainer's command must contain {model} and {trained}, as in: "
                "-- python train.py {model} {trained}"
            )
        if not shutil.which(command[0]):
            raise ValueError(
                f"the trainer {command[0]!r} is not an executable program. Pass the command and "
                "its arguments as separate words, and a script in this folder as ./NAME, with "
                "permission to execute"
            )
        self._command = command
        self._stdout = 2 if to_stderr else None
        self._timeout = None if timeout is None else read_positive(timeout, "--trainer-timeout")

    def run(self, values: Mapping[str, object], why_stop: Callable[[], str]) -> None:
        """Run the program until it exits, times out, or `why_stop` returns a reason to stop it.

        `values` fills in the placeholders. The program's whole process group is ended afterwards.
        Any failure raises `TrainerFailed`.
        """
        words = [
            _PLACEHOLDER.sub(lambda match: str(values[match[1]]), word) for word in self._command
        ]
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
                reason = why_stop()
                if reason:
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
        _wait(process, _GRACE_SECONDS)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
