"""Every private name of Flower's that the Grid guard uses.

Flower may move these in any release. So none is imported with this package: they are all looked up
when a run starts, and `UnsupportedGrid` says which one is missing.
"""

from collections.abc import Collection
from importlib import import_module
from operator import attrgetter
from typing import Any

from flwr.app import Message, Metadata

# Flower's deployed Grids, each with the attribute that holds its client of the SuperLink.
_CLIENT_ATTRIBUTES = {"GrpcGrid": "_stub", "HttpGrid": "_runtime_client"}


class UnsupportedGrid(Exception):
    """The guard does not know this Grid, or this release of Flower."""


def deployed_class(grid: object) -> type:
    """The deployed Grid class of Flower's that `grid` is an instance of."""
    for kind in type(grid).__mro__:
        if kind.__module__.startswith("flwr.") and kind.__name__ in _CLIENT_ATTRIBUTES:
            return kind
    raise UnsupportedGrid(f"{type(grid).__name__} is not a Grid that the guard knows")


class Connection:
    """The requests that a deployed Grid makes to the SuperLink, and the format of the answers."""

    def __init__(self, grid: Any) -> None:
        kind = deployed_class(grid)
        self._grid, self._client_of = grid, attrgetter(_CLIENT_ATTRIBUTES[kind.__name__])
        try:
            self._find_names(import_module(kind.__module__))
            self._check_requests()
        except (ImportError, AttributeError, TypeError, ValueError) as error:
            raise UnsupportedGrid(f"a private name of Flower's has changed ({error})") from error

    def _find_names(self, grid_module: Any) -> None:
        # The Grid's own module imports most of the names, wherever a release keeps them.
        objects = import_module(grid_module.get_object_tree.__module__)
        self._read_head = objects.get_object_head_values_from_object_content
        self._inflate = grid_module.inflate_object_from_contents
        self._pull_messages_request = grid_module.PullAppMessagesRequest
        self._pull_messages_response = grid_module.PullAppMessagesResponse
        self._protos = import_module("flwr.proto.message_pb2")
        self._metadata_from_proto = import_module("flwr.common.serde_utils").metadata_from_proto
        self.superlink_id: int = self._grid.node.node_id
        self._caller = {"node": self._grid.node, "run_id": self._grid._run.run_id}

    def _check_requests(self) -> None:
        """Build each request and read each field once, so that none can fail in mid-run."""
        self._headers_request([])
        self._protos.PullObjectRequest(object_id="", **self._caller)
        self._protos.ConfirmMessageReceivedRequest(message_object_id="", **self._caller)
        attrgetter("messages_list")(self._pull_messages_response())
        fields = attrgetter("object_found", "object_available", "object_content")
        fields(self._protos.PullObjectResponse())
        methods = attrgetter("PullMessages", "PullObject", "ConfirmMessageReceived")
        methods(self._client_of(self._grid))

    def _headers_request(self, message_ids: Collection[str]) -> Any:
        request = self._pull_messages_request()
        if hasattr(request, "reply_to_message_ids"):  # Flower 1.43 and later
            request.reply_to_message_ids.SetInParent()  # An absent list would ask for everything.
            request.reply_to_message_ids.vals.extend(message_ids)
        else:
            request.message_ids.extend(message_ids)
        if hasattr(request, "run_id"):  # Only older releases have this field.
            request.run_id = self._caller["run_id"]
        return request

    def pull_headers(self, message_ids: Collection[str]) -> list[Metadata]:
        """The headers of the replies to these messages. Before 1.43, Flower adds other messages."""
        response = self._client_of(self._grid).PullMessages(self._headers_request(message_ids))
        return [self._metadata_from_proto(reply.metadata) for reply in response.messages_list]

    def pull_object(self, object_id: str) -> bytes | None:
        """An object's bytes, which are empty until it has been uploaded. None if it is lost."""
        request = self._protos.PullObjectRequest(object_id=object_id, **self._caller)
        response = self._client_of(self._grid).PullObject(request)
        if not response.object_found:
            return None
        return response.object_content if response.object_available else b""

    def confirm(self, message_id: str) -> None:
        """Let the SuperLink delete a message and its objects."""
        request = self._protos.ConfirmMessageReceivedRequest(
            message_object_id=message_id, **self._caller
        )
        self._client_of(self._grid).ConfirmMessageReceived(request)

    def read_head(self, content: bytes) -> tuple[str, list[str]]:
        """An object's type, and the ids of its children."""
        kind, children, _ = self._read_head(content)
        return kind, children

    def inflate(self, message_id: str, objects: dict[str, bytes]) -> Message:
        """Decode a message. This empties `objects`."""
        message: Message = self._inflate(message_id, objects)
        return message
