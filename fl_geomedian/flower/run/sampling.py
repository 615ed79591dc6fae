"""Make a strategy size its sample after the nodes have connected.

FedAvg counts the connected nodes, works out the size of its sample from that count, and only then
waits for `min_available_nodes`. If the server starts first, or the nodes are reconnecting, it asks
`min_train_nodes`, which is 2 by default. The median of two updates is their mean.
"""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from logging import INFO
from typing import Any

from flwr.common import log
from flwr.server import ClientManager
from flwr.serverapp import Grid

from fl_geomedian.flower.run.derived import derived

_POLL_SECONDS = 1.0


@contextmanager
def waiting_for_nodes(source: Any, methods: Sequence[str], needed: int) -> Iterator[Any]:
    """Give a view of a Grid or a ClientManager whose `methods` wait until enough nodes are there.

    Each method returns the nodes or their number. Each call waits, because nodes can leave between
    two calls. Once the block has ended, the view no longer waits.
    """
    sampling = True

    def when_connected(method: str) -> Any:
        while True:
            nodes = getattr(source, method)()
            if isinstance(nodes, Iterator):
                nodes = list(nodes)
            count = len(nodes) if hasattr(nodes, "__len__") else nodes
            if count >= needed or not sampling:
                return nodes
            log(INFO, "Waiting to sample until %d nodes are connected: %d are", needed, count)
            time.sleep(_POLL_SECONDS)

    methods = [method for method in methods if hasattr(source, method)]
    if not isinstance(source, Grid | ClientManager):  # A stand-in may allow no subclass.
        if methods:
            when_connected(methods[0])
        yield source
        return
    try:
        yield derived(source, {method: partial(when_connected, method) for method in methods})
    finally:
        sampling = False
