"""Keep one node's upload from ending a run, or from passing for another's, in a deployed Grid.

The SuperLink checks a reply's header against the message that it answers, and an object against
its hash. Flower's Grid believes more: the metadata inside the upload, and the tree that any node
declared for an object. It also waits for each upload, and loses a batch with one bad reply.
"""

import secrets
from collections.abc import Iterable
from importlib import import_module
from typing import Any

from flwr.app import Error, Message
from flwr.common.serde_utils import metadata_from_proto
from flwr.proto.message_pb2 import ConfirmMessageReceivedRequest, PullObjectRequest
from flwr.serverapp import Grid

from fl_geomedian.checks.quoting import quoted
from fl_geomedian.flower.run.derived import derived

_CLIENTS = {"GrpcGrid": "_stub", "HttpGrid": "_runtime_client"}  # each Grid's way to the SuperLink
_UNKNOWN_ERROR = 0  # Flower's error code


def guarded(grid: Grid) -> Grid:
    """A deployed `grid` as an instance of a subclass, with the same state. Any other as it is."""
    flowers = (kind for kind in type(grid).__mro__ if kind.__module__.startswith("flwr."))
    base: Any = next((kind for kind in flowers if kind.__name__ in _CLIENTS), None)
    if base is None:
        return grid
    inbox = _Inbox(import_module(base.__module__))

    class Guarded(base):  # type: ignore[misc]
        def push_messages(self, messages: Iterable[Message]) -> Any:
            # Any node that knows a message's id can answer it. Salt the hash that gives the id.
            for message in (messages := list(messages)):
                message.metadata.ttl *= 1 + secrets.randbits(42) / 2**52
            return super().push_messages(messages)

        def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
            client = getattr(self, _CLIENTS[base.__name__])
            return inbox.pull(client, set(message_ids), node=self.node, run_id=self._run.run_id)

    return derived(grid, {}, Guarded)  # type: ignore[no-any-return]


class _Inbox:
    """Replies whose header has come, kept from poll to poll until their objects have too."""

    def __init__(self, grid_module: Any) -> None:
        self._flower = grid_module  # has Flower's helpers, which move between releases
        self._objects = import_module(grid_module.get_object_tree.__module__)
        self._arriving: dict[str, tuple[Any, dict[str, bytes]]] = {}  # by the message answered

    def pull(self, client: Any, asked: set[str], **caller: Any) -> list[Message]:
        request = self._flower.PullAppMessagesRequest(message_ids=asked - self._arriving.keys())
        if hasattr(request, "run_id"):  # in older releases
            request.run_id = caller["run_id"]
        for reply in client.PullMessages(request).messages_list:
            if reply.metadata.reply_to_message_id in asked:  # any node can send the others
                self._arriving[reply.metadata.reply_to_message_id] = reply.metadata, {}
        ready = []
        for name, (header, contents) in list(self._arriving.items()):
            if name not in asked:
                contents.clear()
            elif self._fetch(client, caller, header.message_id, contents):
                ready.append(self._decode(*self._arriving.pop(name)))
        for reply in ready:  # only now, since it deletes objects that replies may share
            root = reply.metadata.message_id
            client.ConfirmMessageReceived(
                ConfirmMessageReceivedRequest(message_object_id=root, **caller)
            )
        return ready

    def _fetch(self, client: Any, caller: Any, root: str, contents: dict[str, bytes]) -> bool:
        """Add the objects that `root` names, and theirs. False if the upload is still going on."""
        waiting, seen = [root], {root}
        while waiting:
            if (name := waiting.pop()) not in contents:
                answer = client.PullObject(PullObjectRequest(object_id=name, **caller))
                if not answer.object_available:
                    return not answer.object_found  # a lost object will not come
                contents[name] = answer.object_content
            children = self._objects.get_object_children_ids_from_object_content(contents[name])
            waiting += set(children) - seen
            seen.update(children)
        return True

    def _decode(self, header: Any, contents: dict[str, bytes]) -> Any:
        try:
            sent = self._flower.inflate_object_from_contents(header.message_id, contents)
            body = {"error": sent.error} if sent.has_error() else {"content": sent.content}
        except Exception as error:
            reason = f"its reply cannot be decoded: {type(error).__name__} {quoted(error, 200)}"
            body = {"error": Error(_UNKNOWN_ERROR, reason)}
        return self._flower.make_message(metadata_from_proto(header), **body)
