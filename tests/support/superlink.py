"""Flower's own HttpGrid, request handlers and state in one process. Only HTTP is left out."""

from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from unittest.mock import patch

from flwr.app.message import remove_content_from_message
from flwr.common.serde import message_to_proto
from flwr.proto.fleet_pb2 import PushMessagesRequest
from flwr.proto.message_pb2 import ConfirmMessageReceivedRequest, PushObjectRequest
from flwr.proto.node_pb2 import Node
from flwr.proto.runtime_pb2 import PullAppMessagesRequest
from flwr.server.superlink.linkstate import InMemoryLinkState
from flwr.supercore.constant import NOOP_FEDERATION_ID
from flwr.supercore.date import now
from flwr.supercore.inflatable.inflatable_object import (
    get_all_nested_objects,
    get_object_tree,
    iterate_object_tree,
)
from flwr.supercore.inflatable.inflatable_utils import inflate_object_from_contents
from flwr.supercore.object_store import ObjectStoreFactory
from flwr.supercore.task_identity import TaskIdentity
from flwr.superlink.federation import NoOpFederationManager
from flwr.superlink.grid import http_grid
from flwr.superlink.servicer.fleet import fleet_handlers as fleet
from flwr.superlink.servicer.runtime import runtime_handlers as runtime

from fl_geomedian.experiments.grids import allow_messages

HANDLERS = {
    "GetNodes": runtime.get_nodes,
    "PushMessages": runtime.push_messages,
    "PushObject": runtime.push_object,
    "PullMessages": runtime.pull_messages,
    "PullObject": runtime.pull_object,
    "ConfirmMessageReceived": runtime.confirm_message_received,
}
HEARTBEAT = 3000
# From Flower 1.43 on, the SuperLink checks each sender, and keeps a message until it is confirmed.
SINCE_1_43 = hasattr(PullAppMessagesRequest(), "reply_to_message_ids")


def forged(message, **metadata):
    vars(message.metadata).update({f"_{name}": value for name, value in metadata.items()})
    return message


class Upload:
    """A message as it crosses the wire, in three parts that its sender can change apart."""

    def __init__(self, message):
        self.header = message_to_proto(remove_content_from_message(message))
        self.header.metadata.message_id = message.object_id
        self.tree = get_object_tree(message)
        self.objects = {k: v.deflate() for k, v in get_all_nested_objects(message).items()}


class SuperLink:
    """One run, with its `nodes` and the ServerApp's `grid`."""

    def __init__(self, nodes, kind=http_grid.HttpGrid):
        state = self.state = InMemoryLinkState(
            NoOpFederationManager(), ObjectStoreFactory().store()
        )
        run_id = state.create_run(
            "test/app", "1", "hash", {}, NOOP_FEDERATION_ID, None, "owner", "flwr-serverapp"
        )
        [self.run] = state.get_run_info(run_ids=[run_id])
        task = SimpleNamespace(run_id=run_id, task_id=self.run.primary_task_id)
        assert state.claim_task(task.task_id) and state.activate_task(task.task_id)
        self.nodes = [
            state.create_node("owner", "owner", b"%d" % k, HEARTBEAT) for k in range(nodes)
        ]
        assert all(state.activate_node(node, HEARTBEAT) for node in self.nodes)
        self.client = SimpleNamespace(
            **{name: partial(call, state=state, task=task) for name, call in HANDLERS.items()}
        )
        self.grid = kind(token="unused")
        self.grid.set_run(self.run)
        self.grid._client = self.client

    @contextmanager
    def running(self, between_polls=lambda: None):
        """Be the run's ServerApp, on a clock that calls `between_polls` in place of each sleep."""
        slept = []

        def sleep(seconds):
            slept.append(seconds)
            between_polls()

        allow_messages()
        before = TaskIdentity.run_id, TaskIdentity.task_id
        TaskIdentity.run_id, TaskIdentity.task_id = self.run.run_id, self.run.primary_task_id
        try:
            with patch.object(
                http_grid, "time", SimpleNamespace(time=lambda: sum(slept), sleep=sleep)
            ):
                yield
        finally:
            TaskIdentity.run_id, TaskIdentity.task_id = before

    def inbox(self, node):
        """The messages that `node` has not fetched yet."""
        if not SINCE_1_43:
            new = self.state.get_message_ins(node, None)
            return [self._inflated(message.metadata.message_id) for message in new]
        ids = [message.metadata.message_id for message in self.state.get_messages(dst_node_id=node)]
        messages = [self._inflated(message_id) for message_id in ids]
        for message_id in ids:
            self.confirm(node, message_id)
        return messages

    def _inflated(self, name):
        store = self.state.object_store
        trees = iterate_object_tree(store.get_object_tree(name))
        objects = {tree.object_id: store.get(tree.object_id) for tree in trees}
        return forged(inflate_object_from_contents(name, objects), message_id=name)

    def announce(self, node, upload):
        """Push the header and the tree. The SuperLink's answer says which objects it lacks."""
        request = PushMessagesRequest(
            node=Node(node_id=node),
            messages_list=[upload.header],
            message_object_trees=[upload.tree],
        )
        return fleet.push_messages(request, self.state)

    def finish(self, node, upload, answer):
        """Push those of the lacking objects that the upload holds."""
        own = {
            "node": Node(node_id=node),
            "run_id": self.run.run_id,
            "session_id": answer.session_id,
        }
        for name in answer.objects_to_push:
            if name in upload.objects:
                request = PushObjectRequest(
                    object_id=name, object_content=upload.objects[name], **own
                )
                fleet.push_object(request, self.state)

    def send(self, node, upload):
        answer = self.announce(node, upload)
        self.finish(node, upload, answer)
        return answer

    def send_stray(self, node, upload):
        """Send a message that answers nothing, under the sender's id that the SuperLink accepts."""
        header = upload.header.metadata
        header.src_node_id = node if SINCE_1_43 else 1
        header.dst_node_id, header.reply_to_message_id = 1, ""
        return self.send(node, upload)

    def expire(self, answer):
        """Let the time for an unfinished upload run out."""
        if session := self.state._object_push_sessions.get(answer.session_id):
            session.expires_at = now()

    def confirm(self, node, name):
        """Say that `node` has received an object, so that the SuperLink may delete it."""
        request = ConfirmMessageReceivedRequest(
            node=Node(node_id=node), run_id=self.run.run_id, message_object_id=name
        )
        store = [] if SINCE_1_43 else [self.state.object_store]
        fleet.confirm_message_received(request, self.state, *store)
