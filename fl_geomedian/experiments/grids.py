"""A Grid that calls ClientApps in this process, and a base for Grids that wrap another."""

import copy
import uuid
from collections.abc import Iterable, Mapping
from types import SimpleNamespace
from typing import Any

from flwr.app import Context, Error, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid

_CLIENT_APP_RAISED = 2  # Flower's error code for an exception in a ClientApp.


def allow_messages() -> None:
    """Allow a `Message` to be built outside a run.

    Newer versions of Flower refuse to build one until the process has a task identity.
    """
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
    """Return a copy of a record that can be emptied or changed without affecting the original."""
    duplicate = type(record)()
    duplicate.update({key: list(v) if isinstance(v, list) else v for key, v in record.items()})
    return duplicate


def give_id(message: Message) -> str:
    """Give a message a new id in place, as Flower's Grids do on sending, and return the id."""
    message.metadata.__dict__["_message_id"] = uuid.uuid4().hex  # Flower has no setter
    return message.metadata.message_id


def _delivered(message: Message) -> Message:
    """Return the receiver's own copy of a message.

    Without a copy, all nodes would share the records that they receive, and a sender could still
    change a record after sending it.
    """
    if message.has_error():
        return message
    sent: dict[str, Any] = dict(message.content)
    content = RecordDict({name: copy_record(record) for name, record in sent.items()})
    return Message(metadata=copy.copy(message.metadata), content=content)  # type: ignore[call-overload,no-any-return]


def _flattened(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Turn nested tables into dotted keys, as Flower does when it reads `pyproject.toml`."""
    if not isinstance(config, Mapping):
        raise TypeError(f"run_config must be a mapping, not {type(config).__name__}")
    flat: dict[str, Any] = {}
    for key, value in config.items():
        name = f"{prefix}{key}"
        if isinstance(value, Mapping):
            flat |= _flattened(value, f"{name}.")
        else:
            flat[name] = value
    return flat


class LocalGrid(Grid):
    """A Grid that runs a ClientApp for each node in turn, in this process.

    It needs no Flower runtime. Each node keeps its `context.state` between messages.

    Parameters
    ----------
    app
        The ClientApp that every node runs.
    nodes
        The number of nodes. Their ids run from 1 to `nodes`, and a node's `partition-id` is its id
        minus one.
    run_config
        The value of `context.run_config`. Pass the table that the app's `pyproject.toml` has under
        `[tool.flwr.app.config]`.

    Examples
    --------
    ::

        result = GeoMedian().start(LocalGrid(app, 10), initial_arrays, num_rounds=5)
    """

    def __init__(
        self, app: ClientApp, nodes: int, *, run_config: Mapping[str, Any] | None = None
    ) -> None:
        config = {} if run_config is None else _flattened(run_config)
        allow_messages()
        self._app = app
        self._contexts = {
            node: Context(
                run_id=1,
                node_id=node,
                node_config={"partition-id": node - 1, "num-partitions": nodes},
                state=RecordDict(),
                run_config=dict(config),
            )
            for node in range(1, nodes + 1)
        }
        self._replies: dict[str, Message] = {}
        # Flower's legacy server reads only the id of the run.
        self._run: Any = SimpleNamespace(run_id=1)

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
        replies = {give_id(message): self._call(message) for message in messages}
        self._replies.update(replies)
        return list(replies)

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        return [self._replies.pop(name) for name in message_ids if name in self._replies]

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        return self.pull_messages(self.push_messages(messages))

    def _call(self, message: Message) -> Message:
        try:
            reply = self._app(_delivered(message), self._contexts[message.metadata.dst_node_id])
            if not isinstance(reply, Message):
                raise TypeError(f"the ClientApp returned {type(reply).__name__}, not a Message")
            return _delivered(reply)
        except Exception as error:  # Flower's runtime also turns an exception into an error reply.
            reason = f"{type(error).__name__}: {error}"
            return Message(Error(_CLIENT_APP_RAISED, reason), reply_to=message)


class GridWrapper(Grid):
    """A base class for Grids that forward every call to another Grid."""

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
