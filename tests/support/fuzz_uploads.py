"""Rounds on Flower's real Grid, in which a minority uploads whatever the SuperLink will store.

The hostile nodes know every node's id and every honest update before it is sent. They leave alone
what the server sends, where Flower has a limit that the threat model states. So honest replies are
big-endian here: otherwise a median that lands on one would go out again as the very same object.

Run: python -m tests.support.fuzz_uploads ROUNDS [FIRST_SEED]
"""

import copy
import hashlib
import logging
import sys
from collections import Counter, defaultdict
from contextlib import nullcontext
from functools import partial

import numpy as np
import pytest
from flwr.app import ArrayRecord, Error, Message, MetricRecord, RecordDict
from flwr.app.message.arraychunk import ArrayChunk
from flwr.proto.message_pb2 import ObjectTree
from flwr.serverapp.strategy import FedAvg
from flwr.supercore.error import FlowerError
from flwr.supercore.inflatable.inflatable_object import get_object_tree, iterate_object_tree

from fl_geomedian.flower import GeoMedian, Robust
from tests.support.problems import within_bound
from tests.support.superlink import SINCE_1_43, SuperLink, Upload, forged

ROUNDS, POLLS, LENGTH = 5, 4, 3  # in a run; within which honest nodes reply; of the model
KINDS = b"Message RecordDict ArrayRecord MetricRecord ConfigRecord Array ArrayChunk".split()


def content(values, loss=1.0):
    metrics = MetricRecord({"num-examples": 1, "loss": loss})
    return RecordDict({"arrays": ArrayRecord([values]), "metrics": metrics})


class Attacker:
    """One hostile node, which was sent `asked`. Each method in `ATTACKS` makes one attempt."""

    def __init__(self, link, rng, asked, honest):
        self.link, self.rng, self.asked, self.honest = link, rng, asked, honest
        self.node = asked.metadata.dst_node_id

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def victim(self):
        """An honest node's message, and what it will reply."""
        return self.pick(self.honest)

    def reply(self, body=None, **metadata):
        body = content(1e9 + self.rng.random(LENGTH), 1e9) if body is None else body
        return forged(Message(body, reply_to=self.asked), **metadata)

    def send(self, upload, stray=None):
        """As the node's reply or, half of the time, as a message that answers nothing."""
        header = upload.header.metadata
        stray = self.rng.random() < 0.5 if stray is None else stray
        if stray:
            return self.link.send_stray(self.node, upload)
        header.src_node_id, header.dst_node_id = self.node, 1
        header.reply_to_message_id = self.asked.metadata.message_id
        return self.link.send(self.node, upload)

    def far(self):
        self.send(Upload(self.reply()), stray=False)

    def stray(self):
        self.send(Upload(self.reply()), stray=True)

    def repeated(self):
        upload = Upload(self.reply())
        for again in (upload, upload, Upload(self.reply())):
            self.send(again)

    def error(self):
        self.send(Upload(self.reply(Error(3, "Node Unavailable"), src_node_id=1)))

    def forged_inside(self):
        theirs = self.victim()[0].metadata
        answered = self.pick([theirs.message_id, self.asked.metadata.message_id, "", "x"])
        body = self.pick([None, Error(2, "it failed")])
        claims = {"src_node_id": theirs.dst_node_id, "reply_to_message_id": answered}
        self.send(Upload(self.reply(body, **claims)))

    def forged_header(self):
        upload = Upload(self.reply())
        upload.header.metadata.src_node_id = self.victim()[0].metadata.dst_node_id
        self.send_as_another(upload)

    def send_as_another(self, upload):
        """Send a header that names another sender, which Flower refuses from 1.43 on."""
        with pytest.raises(FlowerError, match="source") if SINCE_1_43 else nullcontext():
            self.link.send(self.node, upload)

    def leaked_id(self):
        """Answer another node's message, whose true id is known, under the node's own name."""
        upload = Upload(self.reply())
        upload.header.metadata.reply_to_message_id = self.victim()[0].metadata.message_id
        self.link.send(self.node, upload)

    def inflating(self):
        """Name one chunk so often that the reply would inflate to 100 MB."""
        body, chunk = self.reply().content, ArrayChunk(self.rng.bytes(100_000))
        vars(body["arrays"]["0"])["_chunks"] = [(chunk.object_id, chunk)] * 1000
        self.send(Upload(self.reply(body)))

    def guessed_id(self):
        """Answer another's message, as rebuilt from the node's own and the very time of sending."""
        theirs = self.victim()[0].metadata
        guess = Message(metadata=copy.copy(self.asked.metadata), content=self.asked.content)
        forged(guess, dst_node_id=theirs.dst_node_id, created_at=theirs.created_at)
        forged(guess, message_id=guess.object_id)
        self.send_as_another(Upload(Message(self.reply().content, reply_to=guess)))

    def undecodable(self):
        """Change one object's body, kind or children, and hash all that lies above it anew."""
        upload = Upload(self.reply())
        target = self.pick([tree.object_id for tree in iterate_object_tree(upload.tree)])

        def rebuilt(tree):
            children = [rebuilt(child) for child in tree.children]
            head, body = upload.objects[tree.object_id].split(b"\0", 1)
            kind, names, _ = head.split(b" ")
            for old, new in zip(tree.children, children, strict=True):
                pair = old.object_id.encode(), new.object_id.encode()
                names, body = names.replace(*pair), body.replace(*pair)
            if tree.object_id == target:
                kind, names, body = self.pick(
                    [
                        (kind, names, self.rng.bytes(20)),
                        (kind, names, body[: len(body) // 2]),
                        (self.pick(KINDS), names, body),
                        (kind, self.pick([b"", b",", b"0" * 64]), body),
                    ]
                )
            data = b"%s %s %d\0%s" % (kind, names, len(body), body)
            upload.objects[name := hashlib.sha256(data).hexdigest()] = data
            return ObjectTree(object_id=name, children=children)

        upload.tree = rebuilt(upload.tree)
        upload.header.metadata.message_id = upload.tree.object_id
        self.send(upload)

    def no_message(self):
        """Name a record, the node's own or one that honest nodes send too, as the message."""
        upload = Upload(self.reply(self.pick([None, self.victim()[1]])))
        upload.header.metadata.message_id = self.pick(list(upload.objects))
        self.send(upload)

    def unfinished(self):
        upload = Upload(self.reply(self.pick([None, self.victim()[1]])))
        del upload.objects[self.pick(list(upload.objects))]
        answer = self.send(upload)
        if self.rng.random() < 0.5:
            self.link.expire(answer)

    def copied(self):
        self.send(Upload(self.reply(self.victim()[1])))

    def false_tree(self):
        """Be the first to declare an honest object, with a child that will never come."""
        upload = Upload(self.reply())
        tree = self.pick(list(iterate_object_tree(get_object_tree(self.victim()[1]))))
        tree.children.add(object_id=self.rng.bytes(32).hex())
        upload.tree.children.append(tree)
        self.send(upload)

    def bare_tree(self):
        """Be the first to declare an honest array, without its data."""
        upload = Upload(self.reply())
        upload.tree.children.add(object_id=self.victim()[1]["arrays"]["0"].object_id)
        self.send(upload)


ATTACKS = [
    "far",
    "stray",
    "repeated",
    "error",
    "forged_inside",
    "forged_header",
    "guessed_id",
    "leaked_id",
    "inflating",
    "undecodable",
    "no_message",
    "unfinished",
    "copied",
    "false_tree",
    "bare_tree",
]


class Traffic:
    """What the nodes do between two polls."""

    def __init__(self, link, rng, hostile, attacks):
        self.link, self.rng, self.hostile, self.attacks = link, rng, hostile, attacks
        self.updates, self.made = [], Counter()  # the honest updates of each round; the attacks
        self._due, self._polls = defaultdict(list), 0

    def __call__(self):
        if asked := [message for node in self.link.nodes for message in self.link.inbox(node)]:
            self._plan(asked)
        due = self._due.pop(self._polls, [])
        self._polls += 1
        for place in self.rng.permutation(len(due)):
            due[place]()

    def _plan(self, asked):
        def soon(action):
            self._due[self._polls + self.rng.integers(POLLS)].append(action)

        model = asked[0].content["arrays"]["0"].numpy()
        honest = [
            (message, content((model + 1 + self.rng.normal(size=LENGTH)).astype(">f8")))
            for message in asked[self.hostile :]
        ]
        if asked[0].metadata.message_type == "train":
            self.updates.append([body["arrays"]["0"].numpy() for _, body in honest])
        for message, body in honest:
            soon(partial(self._reply, message, body))
        for message in asked[: self.hostile]:
            for name in self.rng.choice(self.attacks, self.rng.integers(1, 6)):
                self.made[str(name)] += 1
                soon(getattr(Attacker(self.link, self.rng, message, honest), name))

    def _reply(self, message, body):
        node, upload = message.metadata.dst_node_id, Upload(Message(body, reply_to=message))
        finish = partial(self.link.finish, node, upload, self.link.announce(node, upload))
        if self.rng.random() < 0.3:  # a poll meets the upload half done
            self._due[self._polls].append(finish)
        else:
            finish()


def check_run(seed, attacks=ATTACKS):
    """Check `ROUNDS` rounds, and count the attacks that were made in them."""
    rng = np.random.default_rng(seed)
    nodes = int(rng.integers(3, 10))
    hostile = int(rng.integers(1, (nodes + 1) // 2))
    link, models, evaluates = SuperLink(nodes), [], seed % 3 == 0
    options = {"fraction_evaluate": float(evaluates)}
    strategy = Robust(FedAvg(**options)) if seed % 2 else GeoMedian(**options)
    traffic = Traffic(link, rng, hostile, attacks)
    with link.running(traffic):
        result = strategy.start(
            link.grid,
            ArrayRecord([np.zeros(LENGTH)]),
            ROUNDS,
            timeout=3 * (POLLS + 3),
            evaluate_fn=lambda _, arrays: models.append(arrays["0"].numpy()),
        )
    assert len(traffic.updates) == ROUNDS, f"seed {seed}: a round ended before any node replied"
    for number, updates in enumerate(traffic.updates, 1):
        where, dropped = f"seed {seed}, round {number}", strategy.reports[number].dropped
        assert within_bound(models[number], updates, hostile / nodes), f"{where}: past the bound"
        assert dropped.keys() <= set(link.nodes[:hostile]), f"{where}: blamed in {dropped}"
        if evaluates:
            metrics = result.evaluate_metrics_clientapp[number]
            assert metrics["loss"] == 1, f"{where}: a false loss"
            assert metrics["geomedian-accepted"] >= nodes - hostile, f"{where}: evaluations lost"
    return traffic.made


if __name__ == "__main__":
    logging.getLogger("flwr").setLevel(logging.CRITICAL)
    runs, first = -(-int(sys.argv[1]) // ROUNDS), int(sys.argv[2]) if sys.argv[2:] else 0
    made = sum(map(check_run, range(first, first + runs)), Counter())
    print(f"{runs * ROUNDS} rounds held against {made.total()} attacks: {dict(made)}")
