"""gRPC servers and channels with mutual TLS. There is no other kind."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

import grpc

from fl_geomedian.network.config import PeerConfig
from fl_geomedian.network.protocol.parsing import longest_message
from fl_geomedian.network.transport.frames import CHUNK
from fl_geomedian.network.transport.identity import TLS_NAME, Certificate


class Call(Protocol):
    """A neighbour's call, as gRPC's context shows it."""

    def is_active(self) -> bool: ...
    def cancel(self) -> None: ...


# Given the neighbour, what it streams and its call: the messages of the answer.
Handler = Callable[[int, Iterator[bytes], Call], Iterator[bytes]]
_SERVICE = "geomedian.Peer"
_COMMON = [
    ("grpc.compression_enabled_algorithms_bitset", 1),  # none, so no message can inflate
    ("grpc.http2.bdp_probe", 0),  # a fixed window bounds what a flood can park here
]


def _for_reading(config: PeerConfig) -> list[tuple[str, Any]]:
    longest = CHUNK + longest_message(len(config.members))
    return [("grpc.max_receive_message_length", longest), ("grpc.http2.lookahead_bytes", 4 << 20)]


def start_server(config: PeerConfig, handlers: Mapping[str, Handler]) -> Any:
    """Answer this peer's neighbours, and no one else."""
    known = {config.members[k].certificate.pem: k for k in config.neighbours}

    def guarded(handler: Handler) -> Any:
        def answer(requests: Any, context: Any) -> Iterator[bytes]:
            shown = context.auth_context().get("x509_pem_cert", [b""])[0]
            try:
                neighbour = known[Certificate(shown, "a caller").pem]
            except (KeyError, ValueError):
                context.abort(grpc.StatusCode.PERMISSION_DENIED, "not a neighbour")
            yield from handler(neighbour, requests, context)

        # Not unary: gRPC would hold a thread until the request came, which it might never do.
        return grpc.stream_stream_rpc_method_handler(answer)

    workers = 4 * len(known) + 4
    speakers = any(not config.members[k].address for k in config.neighbours)
    reading = _for_reading(config) if speakers else [("grpc.max_receive_message_length", 1024)]
    server = grpc.server(
        ThreadPoolExecutor(workers),
        [
            grpc.method_handlers_generic_handler(
                _SERVICE, {n: guarded(h) for n, h in handlers.items()}
            )
        ],
        maximum_concurrent_rpcs=2 * workers,
        options=[*_COMMON, ("grpc.so_reuseport", 0), *reading],
    )
    own = config.members[config.me].certificate.pem
    credentials = grpc.ssl_server_credentials(
        [(config.key.pem, own)], b"".join(known) or own, require_client_auth=True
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
    """A connection that trusts one neighbour's certificate alone."""

    def __init__(self, config: PeerConfig, neighbour: int) -> None:
        member, own = config.members[neighbour], config.members[config.me].certificate.pem
        options = [
            *_COMMON,
            ("grpc.ssl_target_name_override", TLS_NAME),
            *_for_reading(config),
            ("grpc.initial_reconnect_backoff_ms", 100),
            ("grpc.max_reconnect_backoff_ms", 250),
            ("grpc.use_local_subchannel_pool", 1),
            ("grpc.enable_http_proxy", 0),
            ("grpc.enable_retries", 0),
        ]
        credentials = grpc.ssl_channel_credentials(member.certificate.pem, config.key.pem, own)
        self._channel = grpc.secure_channel(f"dns:///{member.address}", credentials, options)

    def ask(self, method: str, timeout: float | None = None) -> Any:
        """Start a call, which waits for the neighbour to come up, and stream its answer."""
        call = self._channel.unary_stream(f"/{_SERVICE}/{method}")
        return call(b"", timeout=timeout, wait_for_ready=True)

    def tell(self, method: str, messages: Iterator[bytes]) -> Any:
        """Start a call that streams these messages to the neighbour."""
        return self._channel.stream_stream(f"/{_SERVICE}/{method}")(messages)

    def close(self) -> None:
        """End the connection and its calls."""
        self._channel.close()
