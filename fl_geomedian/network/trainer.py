"""Run a user's training program once per round, without a shell."""

import re
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from fl_geomedian.checks.arguments import read_positive
from fl_geomedian.network import supervisor

_PLACEHOLDER = re.compile(r"\{(model|trained|round)\}")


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

    def run(self, values: Mapping[str, object], why_stop: Callable[[], str], folder: Path) -> None:
        """Run the program until it exits, times out, or `why_stop` returns a reason to stop it.

        `values` fills in the placeholders, and `folder` takes a temporary file. All processes that
        the program started are ended afterwards. Any failure raises `TrainerFailed`.
        """
        words = [
            _PLACEHOLDER.sub(lambda match: str(values[match[1]]), word) for word in self._command
        ]
        outcome = folder / "outcome.txt"
        begun = time.monotonic()
        try:
            # In a session of its own, the supervisor outlives a signal to the site's whole job.
            process = subprocess.Popen(
                [sys.executable, "-P", supervisor.__file__, outcome, *words],
                stdin=subprocess.PIPE,
                stdout=self._stdout,
                start_new_session=True,
            )
        except OSError as error:
            raise TrainerFailed(f"the trainer could not be started: {error}") from error
        assert process.stdin is not None
        descendants = supervisor.Descendants(process.pid)
        try:
            while _wait(process, 0.5) is None:
                descendants.refresh()
                if self._timeout and time.monotonic() > begun + self._timeout:
                    raise TrainerFailed(f"the trainer was stopped after {self._timeout:g} s")
                reason = why_stop()
                if reason:
                    raise TrainerFailed(f"the trainer was stopped, since {reason}")
        finally:
            process.stdin.close()
            process.wait()
            # Any process is left only if the supervisor itself was killed.
            descendants.end()
        if not outcome.exists():
            raise TrainerFailed(f"the trainer's supervisor ended with status {process.returncode}")
        failure = outcome.read_text(encoding="utf-8")
        if failure:
            raise TrainerFailed(f"the trainer {failure}")


def _wait(process: "subprocess.Popen[bytes]", seconds: float) -> int | None:
    with suppress(subprocess.TimeoutExpired):
        return process.wait(seconds)
    return None
