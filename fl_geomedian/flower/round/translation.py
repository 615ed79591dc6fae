"""The interface behind which Flower's Message API and its legacy API look the same."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Protocol

from fl_geomedian.aggregate.screening import Reply
from fl_geomedian.model.layout import Model

TRAIN, EVALUATE = "train", "evaluate"


class Translation(Protocol):
    """Turns an API's models, instructions and replies into plain arrays and numbers, and back."""

    aggregate_name: str  # This method aggregates the replies of training.
    configure_name: str  # This method sends a model out for training.
    by_position: bool  # If this is true, the arrays in a reply have positions and no keys.

    def data_of(self, model: Any) -> dict[str, bytes]:
        """Return the `.npy` bytes of one of the API's models, by key."""

    def to_api(self, model: Model) -> Any:
        """Convert a model to the API's form."""

    def to_evaluate(self, model: Model) -> Any:
        """Convert a model to the form that the API's `evaluate_fn` gets."""

    def nodes_needed(self, stage: str) -> int:
        """How many nodes must be connected before FedAvg samples."""

    def samples(self) -> bool:
        """Whether only a fraction of the nodes train in each round."""

    def addresses(self, sent: Sequence[Any]) -> list[Any]:
        """Keep just enough of each outgoing instruction to match a reply to it later."""

    def asked(self, addresses: Sequence[Any]) -> set[Any]:
        """Return the nodes that these instructions went to."""

    def node_at(self, address: Any) -> Any:
        """Return the node that one instruction is for."""

    def was_sent(self, address: Any) -> bool:
        """Whether an instruction really went out, as far as the API shows."""

    def by_round(self, replies: Any, sent: Mapping[int, Sequence[Any]], now: int) -> dict[int, Any]:
        """Group the replies by the round that they answer. Unmatched ones go under `now`."""

    def carried(self, sent: Sequence[Any]) -> list[Any]:
        """Return the models in these instructions."""

    def answers(self, replies: Any, addresses: Sequence[Any] | None) -> list[tuple[Any, Any]]:
        """Pair each reply with its node. A `BadReply` stands in for a failure."""

    def claim(self, raw: Any) -> float:
        """Read the number of examples that a reply reports. Raises `BadReply`."""

    def read(self, stage: str, raw: Any, frozen: Collection[str]) -> Reply:
        """Check one reply and view its arrays, except the `frozen` ones. Raises `BadReply`."""

    def veto(self, answers: Sequence[Any]) -> str:
        """Say why the strategy's settings forbid aggregating these answers, or return ''."""

    def metrics_function(self, stage: str) -> Callable[[list[Any]], Any] | None:
        """Return the user's metrics function, if any, adapted to take the API's replies."""

    def reported(self, averages: dict[str, Any]) -> dict[str, Any]:
        """Select the averaged metrics that a round reports."""

    def rewritten(self, replies: Sequence[Reply]) -> list[Any]:
        """Copy the API's replies, with the metrics and loss of each `Reply` put in."""
