"""Run a config on Flower's simulation runtime, in a process that uses no outside network."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from flwr.app import Context, Message, RecordDict
from flwr.serverapp import Grid, ServerApp

from fl_geomedian.experiments.config import RunConfig, make_config
from fl_geomedian.experiments.engines.offline import offline_settings
from fl_geomedian.experiments.engines.serving import serve
from fl_geomedian.experiments.grids import GridWrapper
from fl_geomedian.experiments.result import RunResult
from fl_geomedian.experiments.tasks.training import client_app
from fl_geomedian.files.checkpoints import open_checkpoint, save_checkpoint


def run_on_flower(config: RunConfig) -> RunResult:
    """Run a config on Flower's runtime.

    The run needs a new process, because Flower reads its environment variables on import.
    """
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        data_dir = os.path.expanduser(config.data_dir)
        (folder / "config.json").write_text(json.dumps({**vars(config), "data_dir": data_dir}))
        inherited = {  # The temporary home folder would otherwise hide packages and caches.
            "PYTHONPATH": os.pathsep.join(sys.path),
            "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME", str(Path.home() / ".cache")),
        }
        process = subprocess.run(
            [sys.executable, "-m", __name__, name],
            env=os.environ | inherited | offline_settings(folder),
            capture_output=True,
            text=True,
        )
        if not (folder / "result.json").exists():
            raise OSError(f"Flower's simulation runtime failed: {process.stderr[-2000:]}")
        result = RunResult.from_json(json.loads((folder / "result.json").read_text()))
        return replace(result, config=config, model=open_checkpoint(folder / "model.npz").load())


class _Renumbered(GridWrapper):
    """A Grid that replaces Flower's random node ids with each node's partition id plus one."""

    def __init__(self, grid: Grid, nodes: int) -> None:
        super().__init__(grid)
        deadline = time.monotonic() + 120
        while len(real := list(grid.get_node_ids())) < nodes and time.monotonic() < deadline:
            time.sleep(0.1)
        answers = grid.send_and_receive([Message(RecordDict(), node, "query") for node in real])
        self._real = {
            int(str(answer.content["node"]["partition-id"])) + 1: answer.metadata.src_node_id
            for answer in answers
        }

    def get_node_ids(self) -> Iterable[int]:
        return sorted(self._real)

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        sent = {self._real[message.metadata.dst_node_id]: message for message in messages}
        readdressed = [
            Message(m.content, node, m.metadata.message_type) for node, m in sent.items()
        ]
        return [
            Message(reply.error, reply_to=sent[reply.metadata.src_node_id])
            if reply.has_error()
            else Message(reply.content, reply_to=sent[reply.metadata.src_node_id])
            for reply in super().send_and_receive(readdressed, timeout=timeout)
        ]


def _simulate(folder: Path) -> None:
    from flwr.simulation import run_simulation

    config = make_config(json.loads((folder / "config.json").read_text()))
    server = ServerApp()

    @server.main()
    def main(grid: Grid, _context: Context) -> None:
        result = serve(config, _Renumbered(grid, config.clients), lambda *_: None)
        save_checkpoint(folder / "model.npz", result.model)
        (folder / "result.json").write_text(json.dumps(result.to_json()))

    resources = {"num_cpus": 1, "num_gpus": 0.25 if config.device.startswith("cuda") else 0.0}
    backend = {"client_resources": resources, "init_args": {"address": "local"}}
    run_simulation(server, client_app(config), config.clients, backend_config=backend)  # type: ignore[arg-type]


if __name__ == "__main__":
    _simulate(Path(sys.argv[1]))
