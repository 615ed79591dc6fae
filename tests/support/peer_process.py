"""One peer for the tests. It runs a round for each request, and answers with its result."""

import faulthandler
import json
import logging.handlers
import resource
import signal
import time

from fl_geomedian.network import Peer, RoundFailed
from tests.support import tricks


def serve(pipe, config, update, trick=None, timeout=30, linked=False, **options):
    """With `linked`, it is ready only once all its neighbours hear it."""
    faulthandler.dump_traceback_later(240, exit=True)  # no test can hang on this process
    signal.signal(signal.SIGINT, signal.default_int_handler)
    heard = logging.handlers.BufferingHandler(10**6)
    logging.getLogger("fl_geomedian").addHandler(heard)
    if trick:
        getattr(tricks, trick)()
    with Peer(config, timeout=timeout, **options) as peer:
        gossip, ports = peer._driver.replica.gossip, peer._driver.ports
        while linked and not all(gossip.is_live(ports.me, k) for k in ports.graph[ports.me]):
            time.sleep(0.05)
        pipe.send("ready")
        while pipe.recv():
            before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
            try:
                result = vars(peer.aggregate(update))
                result = {**result, "median": result["median"].tolist(), "report": None}
            except RoundFailed as error:
                result = {"error": type(error).__name__, "message": str(error)}
            grown = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
            log = [record.getMessage() for record in heard.buffer]
            pipe.send(json.dumps({**result, "log": log, "grown_mb": grown}))
