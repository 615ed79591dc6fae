"""A real SuperLink on loopback, simulating or with SuperNodes, and `flwr run` against it."""

import contextlib
import json
import re
import subprocess

from tests.support.processes import (
    BIN,
    ROOT,
    free_ports,
    listening,
    offline_environment,
    started,
    wait_until,
)


@contextlib.contextmanager
def federation(folder, node_configs=None, server_first=False):
    """Yield a function that runs an app and returns its status and log.

    With `server_first`, the SuperNodes start only once the first run has begun its first round.
    """
    port, fleet, control, *node_ports = free_ports(3 + len(node_configs or []))
    environment = offline_environment(folder / "link")
    environment["RAY_ADDRESS"] = "local"  # or Ray joins the last cluster started, even a dead one
    (folder / "link/.flwr").mkdir()
    (folder / "link/.flwr/config.toml").write_text(
        f'[superlink]\ndefault = "test"\n[superlink.test]\naddress = "127.0.0.1:{port}"\n'
        "insecure = true\n"
    )
    link = [BIN / "flower-superlink", "--insecure", "--host", "127.0.0.1", "--port", port]
    link += ["--fleet-api-address", f"127.0.0.1:{fleet}"]
    link += ["--control-api-address", f"127.0.0.1:{control}"]
    link += ["--disable-runtime-dependency-installation"] + ["--simulation"] * (not node_configs)

    def flwr(*words):
        command = [BIN / "flwr", *words]
        return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=400)

    waiting_nodes = list(zip(node_ports, node_configs or [], strict=True))

    def start_nodes():
        while waiting_nodes:
            own_port, config = waiting_nodes.pop(0)
            node = [BIN / "flower-supernode", "--insecure", "--superlink", f"127.0.0.1:{port}"]
            node += ["--host", "127.0.0.1", "--port", own_port, "--node-config", config]
            stack.enter_context(started(node, env=offline_environment(folder / str(own_port))))

    def run(app, *options):
        command = [BIN / "flwr", "run", ROOT / "strategies" / app, "test", "--stream", *options]
        log, unbuffered = folder / "run.log", environment | {"PYTHONUNBUFFERED": "1"}
        with (
            log.open("w") as output,
            started(command, env=unbuffered, stdout=output, stderr=output) as process,
        ):
            if waiting_nodes:
                wait_until(
                    lambda: "[ROUND 1/" in log.read_text() or process.poll() is not None, 200
                )
                start_nodes()
            process.wait(400)
        runs = json.loads(flwr("list", "test", "--format", "json").stdout)["runs"]
        # `flwr run` exits with 0 even when the run fails.
        return max(runs, key=lambda r: r["pending-at"])["status"], log.read_text()

    with contextlib.ExitStack() as stack:
        stack.enter_context(started(link, env=environment))
        wait_until(lambda: listening(port))
        if not server_first:
            start_nodes()
        yield run


def final_accuracy(log):
    found = re.search(r"Final accuracy: ([\d.]+)", log)
    assert found, log
    return float(found[1])
