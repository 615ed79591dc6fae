"""What a round needs to know of one of Flower's APIs."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Protocol

from fl_geomedian.aggregate.screening import Reply
from fl_geomedian.model.layout import Model

TRAIN, EVALUATE = "train", "evaluate"


class Translation(Protocol):
    """Turns an API's models, instructions and replies into plain arrays and numbers, and back."""

    aggregate_name: str
    configure_name: str  # This method sends a model out for training.
    by_position: bool  # Replies have no keys.

    def data_of(self, model: Any) -> dict[str, bytes]:
        """The `.npy` bytes of one of the API's models, by key."""

    def to_api(self, model: Model) -> Any:
        """The API's form of a model."""

    def to_evaluate(self, model: Model) -> Any:
        """A model in the form that the API's `evaluate_fn` gets."""

    def nodes_needed(self, stage: str) -> int:
        """How many nodes must be connected before FedAvg samples."""

    def samples(self) -> bool:
        """Whether only a fraction of the nodes train in each round."""

    def addresses(self, sent: Sequence[Any]) -> list[Any]:
        """As much of these instructions as it takes to trace replies to them."""

    def asked(self, addresses: Sequence[Any]) -> set[Any]:
        """The nodes at these addresses."""

    def node_at(self, address: Any) -> Any:
        """The node at one address."""

    def was_sent(self, address: Any) -> bool:
        """Whether an instruction really went out, as far as the API shows."""

    def by_round(self, replies: Any, sent: Mapping[int, Sequence[Any]], now: int) -> dict[int, Any]:
        """The replies, by the round whose instruction each answers, or else under `now`."""

    def carried(self, sent: Sequence[Any]) -> list[Any]:
        """The models in these instructions."""

    def answers(self, replies: Any, addresses: Sequence[Any] | None) -> list[tuple[Any, Any]]:
        """Each reply with the node that it counts for. A `BadReply` stands in for a failure."""

    def claim(self, raw: Any) -> float:
        """A reply's number of examples. Raises `BadReply`."""

    def read(self, stage: str, raw: Any, frozen: Collection[str]) -> Reply:
        """Check one reply and view its arrays, the `frozen` apart. Raises `BadReply`."""

    def veto(self, answers: Sequence[Any]) -> str:
        """Why the strategy's own settings forbid aggregating these answers, if they do."""

    def metrics_function(self, stage: str) -> Callable[[list[Any]], Any] | None:
        """The user's function, if there is one, as a function of the API's replies."""

    def reported(self, averages: dict[str, Any]) -> dict[str, Any]:
        """Those of the clients' averaged metrics that a round reports."""

    def rewritten(self, replies: Sequence[Reply]) -> list[Any]:
        """Copies of the API's replies, with the metrics and losses that these now hold."""
