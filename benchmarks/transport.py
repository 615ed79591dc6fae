"""Raw throughput of the two candidate transports, encrypted, between two processes on loopback.

Run: python benchmarks/transport.py
"""

import contextlib
import multiprocessing
import tempfile
import time

import networkx as nx
from measure import header, row
from rivals import load

from fl_geomedian.network import init_peers
from fl_geomedian.network.config import read_config
from fl_geomedian.network.transport.frames import CHUNK
from fl_geomedian.network.transport.tls import Channel, start_server

COUNT, ADDRESS = 1000, "tcp://127.0.0.1:9302"
zmq = load("zmq")


def serve_grpc(path):
    handlers = {"Stream": lambda *_: (bytes(CHUNK) for _ in range(COUNT + 1))}
    start_server(read_config(path), handlers).wait_for_termination(120)


def serve_zmq(secret):
    socket = zmq.Context().socket(zmq.PUSH)
    socket.curve_secretkey, socket.curve_server, socket.sndhwm = secret, True, 8
    socket.bind(ADDRESS)
    for _ in range(COUNT + 1):
        socket.send(bytes(CHUNK), copy=False)
    time.sleep(120)


@contextlib.contextmanager
def serving(target, argument):
    process = multiprocessing.get_context("spawn").Process(target=target, args=[argument])
    process.start()
    try:
        yield
    finally:
        process.kill()


def throughput(receive):
    receive()  # the handshake
    start = time.perf_counter()
    return round(sum(len(receive()) for _ in range(COUNT)) / 1e6 / (time.perf_counter() - start))


if __name__ == "__main__":
    header("transport", "MB/s")
    with tempfile.TemporaryDirectory() as folder:
        first, second = init_peers(folder, nx.path_graph(2))
        with serving(serve_grpc, first):
            channel = Channel(read_config(second), 0)
            row("gRPC, mutual TLS", throughput(channel.receive_stream("Stream").__next__))
    public, secret = zmq.curve_keypair()
    with serving(serve_zmq, secret), zmq.Context() as context, context.socket(zmq.PULL) as socket:
        socket.curve_publickey, socket.curve_secretkey = zmq.curve_keypair()
        socket.curve_serverkey, socket.rcvtimeo = public, 60_000
        socket.connect(ADDRESS)
        row("ZeroMQ, CURVE", throughput(lambda: socket.recv(copy=False)))
