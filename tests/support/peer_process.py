"""One peer for the tests. It runs a round for each line on stdin, and prints a line of JSON."""

import faulthandler
import json
import logging
import resource
import sys

from fl_geomedian.network import Peer, RoundFailed
from tests.support import tricks
from tests.support.peers import update_of


class Heard(logging.Handler):
    def emit(self, record):
        log.append(record.getMessage())


faulthandler.dump_traceback_later(240, exit=True)  # no test can hang on this process
task, log = json.loads(sys.argv[1]), []
logging.getLogger("fl_geomedian").addHandler(Heard())
update = update_of(task.pop("peer"))
if trick := task.pop("trick", None):
    name, *arguments = trick.split()
    getattr(tricks, name)(*map(int, arguments))
with Peer(task.pop("config"), **{"timeout": 30, **task}) as peer:
    print("ready", flush=True)
    for _ in sys.stdin:
        before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        try:
            result = vars(peer.aggregate(update))
            result = {**result, "median": result["median"].tolist()}
        except RoundFailed as error:
            result = {"error": type(error).__name__, "message": str(error)}
        grown = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
        print(json.dumps({**result, "log": log, "grown_mb": grown}), flush=True)
