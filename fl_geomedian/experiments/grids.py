"""A Grid that calls ClientApps in this process, and a base for Grids that wrap another."""

import itertools
from collections.abc import Iterable
from typing import Any

from flwr.app import Context, Error, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid

_CLIENT_APP_RAISED = 2  # Flower's error code


def allow_messages() -> None:
    """Let `Message` be built outside a run, which newer Flower refuses until it has an identity."""
    try:
        from flwr.supercore.task_identity import TaskIdentity
    except ImportError:
        return
    for name in ("run_id", "node_id", "task_id"):
        try:
            getattr(TaskIdentity, name)
        except RuntimeError:
            setattr(TaskIdentity, name, 1)


def copy_record(record: Any) -> Any:
    """A record that can be emptied or changed without harm to the original."""
    copy = type(record)()
    copy.update(record)
    return copy


class LocalGrid(Grid):
    """Runs a ClientApp for each node in turn, with no runtime to start.

    Node ids run from 1 to `nodes`. A node's `partition-id` is its id less one.
    """

    def __init__(self, app: ClientApp, nodes: int) -> None:
        allow_messages()
        self._app = app
        self._contexts = {
            node: Context(
                run_id=1,
                node_id=node,
                node_config={"partition-id": node - 1, "num-partitions": nodes},
                state=RecordDict(),
                run_config={},
            )
            for node in range(1, nodes + 1)
        }
        self._replies: dict[str, Message] = {}
        self._numbers = itertools.count()
        self._run: Any = None

    def set_run(self, run: Any) -> None:
        self._run = run

    @property
    def run(self) -> Any:
        return self._run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        return Message(content, dst_node_id, message_type, ttl=ttl, group_id=group_id)

    def get_node_ids(self) -> Iterable[int]:
        return list(self._contexts)

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        replies = {str(next(self._numbers)): self._call(message) for message in messages}
        self._replies.update(replies)
        return list(replies)

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        return [self._replies.pop(name) for name in message_ids if name in self._replies]

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        return self.pull_messages(self.push_messages(messages))

    def _call(self, message: Message) -> Message:
        # Strategies send all nodes the same records, and a client may change the ones it gets.
        sent: dict[str, Any] = dict(message.content)
        records = {name: copy_record(record) for name, record in sent.items()}
        own = Message(metadata=message.metadata, content=RecordDict(records))  # type: ignore[call-overload]
        try:
            return self._app(own, self._contexts[message.metadata.dst_node_id])
        except Exception as error:  # as on Flower's runtime, it becomes the node's reply
            reason = f"{type(error).__name__}: {error}"
            return Message(Error(_CLIENT_APP_RAISED, reason), reply_to=message)


class GridWrapper(Grid):
    """Passes everything on to another Grid."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    def set_run(self, run: Any) -> None:
        self._grid.set_run(run)

    @property
    def run(self) -> Any:
        return self._grid.run

    def create_message(self, *args: Any, **kwargs: Any) -> Message:
        return self._grid.create_message(*args, **kwargs)

    def get_node_ids(self) -> Iterable[int]:
        return self._grid.get_node_ids()

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        return self._grid.push_messages(messages)

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        return self._grid.pull_messages(message_ids)

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        return self._grid.send_and_receive(messages, timeout=timeout)
