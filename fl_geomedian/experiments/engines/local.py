"""Run a config's clients in this process, in one batch where that gives the same updates."""

from collections.abc import Iterable

from flwr.app import Message

from fl_geomedian.experiments.attacks.flat import arrays_of, round_of
from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.experiments.grids import LocalGrid, give_id
from fl_geomedian.experiments.tasks.training import client_app, trainer_for

_AT_ONCE = 64  # The most clients in one batch. More would take more memory and be no faster.


class BatchingGrid(LocalGrid):
    """A `LocalGrid` for a config's ClientApp that trains clients in batches where it can."""

    def __init__(self, config: RunConfig) -> None:
        super().__init__(client_app(config), config.clients)
        self._trainer = trainer_for(config)

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        sent = list(messages)
        batch = [
            message
            for message in sent
            if message.content is sent[0].content
            and message.metadata.message_type == "train"
            and self._trainer.can_batch(message.metadata.dst_node_id - 1)
        ]
        batched = set(map(id, batch))
        replies = list(super().send_and_receive(m for m in sent if id(m) not in batched))
        for first in range(0, len(batch), _AT_ONCE):
            part = batch[first : first + _AT_ONCE]
            partitions = [message.metadata.dst_node_id - 1 for message in part]
            arrays, server_round = arrays_of(part[0].content), round_of(part[0])
            contents = self._trainer.train_batch(arrays, partitions, server_round)
            for message, content in zip(part, contents, strict=True):
                give_id(message)
                replies.append(Message(content, reply_to=message))
        return replies
