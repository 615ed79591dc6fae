"""gRPC servers and channels with mutual TLS. There is no plain-text mode."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

import grpc

from fl_geomedian.network.config import PeerConfig
from fl_geomedian.network.protocol.parsing import longest_message
from fl_geomedian.network.transport.identity import TLS_NAME, Certificate
from fl_geomedian.peers.summed import LONGEST_STEP


class GrpcCall(Protocol):
    """The part of a gRPC call or server context that the connections use."""

    def is_active(self) -> bool: ...
    def cancel(self) -> None: ...


# A handler takes the neighbour, its stream of requests and its call, and yields the responses.
Handler = Callable[[int, Iterator[bytes], GrpcCall], Iterator[bytes]]
_SERVICE = "geomedian.Peer"
_COMMON = [
    # Compression is disabled, so that no message can expand in memory.
    ("grpc.compression_enabled_algorithms_bitset", 1),
    # A fixed flow-control window bounds the memory that a flood can occupy.
    ("grpc.http2.bdp_probe", 0),
]


def _for_reading(config: PeerConfig) -> list[tuple[str, Any]]:
    longest = LONGEST_STEP + longest_message(len(config.members))
    return [("grpc.max_receive_message_length", longest), ("grpc.http2.lookahead_bytes", 4 << 20)]


def start_server(config: PeerConfig, handlers: Mapping[str, Handler]) -> Any:
    """Start a gRPC server that accepts only this peer's neighbours, and return it."""
    known = {config.members[k].certificate.pem: k for k in config.neighbours}

    def guarded(handler: Handler) -> Any:
        def answer(requests: Any, context: Any) -> Iterator[bytes]:
            shown = context.auth_context().get("x509_pem_cert", [b""])[0]
            try:
                neighbour = known[Certificate(shown, "a caller").pem]
            except (KeyError, ValueError):
                context.abort(grpc.StatusCode.PERMISSION_DENIED, "not a neighbour")
            yield from handler(neighbour, requests, context)

        # A unary handler would hold a thread until its request arrived, which might never happen.
        return grpc.stream_stream_rpc_method_handler(answer)

    workers = 4 * len(known) + 4
    has_outbound_only = any(not config.members[k].address for k in config.neighbours)
    reading = (
        _for_reading(config) if has_outbound_only else [("grpc.max_receive_message_length", 1024)]
    )
    server = grpc.server(
        ThreadPoolExecutor(workers),
        [
            grpc.method_handlers_generic_handler(
                _SERVICE, {name: guarded(handler) for name, handler in handlers.items()}
            )
        ],
        maximum_concurrent_rpcs=2 * workers,
        options=[*_COMMON, ("grpc.so_reuseport", 0), *reading],
    )
    own_pem = config.members[config.me].certificate.pem
    credentials = grpc.ssl_server_credentials(
        [(config.key.pem, own_pem)], b"".join(known) or own_pem, require_client_auth=True
    )
    try:
        server.add_secure_port(config.listen, credentials)
    except RuntimeError as error:
        raise OSError(
            f"cannot listen on {config.listen}: is this peer running already? If the address is "
            "another host's, as behind a NAT, set listen in peer.toml"
        ) from error
    server.start()
    return server


class Channel:
    """A connection to one neighbour, which trusts only that neighbour's certificate."""

    def __init__(self, config: PeerConfig, neighbour: int) -> None:
        member = config.members[neighbour]
        own_pem = config.members[config.me].certificate.pem
        options = [
            *_COMMON,
            ("grpc.ssl_target_name_override", TLS_NAME),
            *_for_reading(config),
            ("grpc.initial_reconnect_backoff_ms", 100),
            ("grpc.max_reconnect_backoff_ms", 250),
            ("grpc.use_local_subchannel_pool", 1),
            ("grpc.enable_http_proxy", 0),
            ("grpc.enable_retries", 0),
            # The reader takes its messages itself, so no second thread has to wake for each.
            ("SingleThreadedUnaryStream", 1),
        ]
        credentials = grpc.ssl_channel_credentials(member.certificate.pem, config.key.pem, own_pem)
        self._channel = grpc.secure_channel(f"dns:///{member.address}", credentials, options)

    def receive_stream(self, method: str, timeout: float | None = None) -> Any:
        """Start a call that waits for the neighbour to come up, and return its response stream."""
        call = self._channel.unary_stream(f"/{_SERVICE}/{method}")
        return call(b"", timeout=timeout, wait_for_ready=True)

    def send_stream(self, method: str, messages: Iterator[bytes]) -> Any:
        """Start a call that streams these messages to the neighbour."""
        return self._channel.stream_stream(f"/{_SERVICE}/{method}")(messages)

    def close(self) -> None:
        """Close the connection, and cancel its calls."""
        self._channel.close()
