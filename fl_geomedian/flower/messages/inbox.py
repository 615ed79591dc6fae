"""Pull replies from the SuperLink so that a bad upload costs only its own sender's reply."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from flwr.app import Error, Message, Metadata

from fl_geomedian.checks.quoting import quoted
from fl_geomedian.flower.messages.inflation import LEVELS, TooLarge, check_inflation
from fl_geomedian.flower.messages.internals import Connection

_UNKNOWN_ERROR = 0  # This is one of Flower's error codes.


@dataclass
class _Upload:
    """A reply's header, and those of its objects that have been downloaded."""

    header: Metadata
    objects: dict[str, bytes] = field(default_factory=dict)


class Inbox:
    """The replies of one run. An unfinished upload is kept from poll to poll, not waited for."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._recipients: dict[str, int] = {}  # The node of each message that has no reply yet.
        self._uploads: dict[str, _Upload] = {}  # The key is the id of the message answered.
        self._model_bytes = 0  # The largest model sent so far: a late reply answers an older one.

    def expect(self, messages: Iterable[Message]) -> None:
        """Note the recipients of messages that were just sent, and the size of their arrays."""
        for message in messages:
            self._recipients[message.metadata.message_id] = message.metadata.dst_node_id
            if message.has_content():
                records = message.content.array_records.values()
                size = sum(record.count_bytes() for record in records)
                self._model_bytes = max(self._model_bytes, size)

    def pull(self, message_ids: Iterable[str] | None) -> list[Message]:
        """The finished replies to these messages, or with None to all that were sent."""
        asked = set(self._recipients if message_ids is None else message_ids)
        for header in self._connection.pull_headers(asked - self._uploads.keys()):
            if header.reply_to_message_id in asked and self._is_from_recipient(header):
                self._uploads.setdefault(header.reply_to_message_id, _Upload(header))
        replies = []
        for message_id, upload in list(self._uploads.items()):
            if message_id not in asked:
                upload.objects.clear()
            elif self._download(upload):
                replies.append(self._decode(self._uploads.pop(message_id)))
                self._recipients.pop(message_id, None)
        # Confirm last, because that deletes objects which several replies may share.
        for reply in replies:
            self._connection.confirm(reply.metadata.message_id)
        return replies

    def _is_from_recipient(self, header: Metadata) -> bool:
        """Whether a reply is from the node that was asked, or is the SuperLink's error about it.

        Flower 1.43 checks that the header names its true sender, but no longer that this is the
        node to which the message went.
        """
        recipient = self._recipients.get(header.reply_to_message_id, header.src_node_id)
        return header.src_node_id in (recipient, self._connection.superlink_id)

    def _download(self, upload: _Upload) -> bool:
        """Download the objects that the reply names. False if the upload is still going on.

        This follows the objects' own heads, which their hashes cover, and not the declared tree.
        """
        level = {upload.header.message_id}
        for _ in range(LEVELS):
            children: set[str] = set()
            for object_id in level:
                content = upload.objects.get(object_id) or self._connection.pull_object(object_id)
                if content is None:
                    return True  # A lost object will never come, and decoding reports it.
                if not content:
                    return False
                upload.objects[object_id] = content
                children.update(self._connection.read_head(content)[1])
            level = children
        return True

    def _decode(self, upload: _Upload) -> Message:
        """The reply under the header that the SuperLink checked, or an error in its place."""
        header, objects = upload.header, upload.objects
        try:
            read_head = self._connection.read_head
            check_inflation(header.message_id, objects, self._model_bytes, read_head)
            sent = self._connection.inflate(header.message_id, objects)
            if sent.has_error():
                return _message(header, error=sent.error)
            return _message(header, content=sent.content)
        except TooLarge as error:
            reason = str(error)
        except Exception as error:
            reason = f"its reply cannot be decoded: {type(error).__name__} {quoted(error, 200)}"
        return _message(header, error=Error(_UNKNOWN_ERROR, reason))


def _message(header: Metadata, **body: object) -> Message:
    message: Message = Message(metadata=header, **body)  # type: ignore[call-overload]
    return message
