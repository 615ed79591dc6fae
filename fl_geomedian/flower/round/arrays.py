"""View the `.npy` bytes that both of Flower's APIs carry."""

from collections.abc import Mapping

from flwr.serverapp.exception import AggregationError, InconsistentMessageReplies

from fl_geomedian.aggregate.screening import BadReply
from fl_geomedian.checks.quoting import quoted
from fl_geomedian.files import npy
from fl_geomedian.model.layout import Model

UNKNOWN = "unknown"  # This stands for the node of a reply that cannot be traced.
# Users' code may raise these. In Flower 1.22, its own errors are no kind of Exception.
FAILURES = Exception, AggregationError, InconsistentMessageReplies
_SERIALISE = "Clients must serialise NumPy arrays of numbers with Flower's own functions."


def check_serialisation(name: object) -> None:
    """Accept only what Flower calls its `.npy` bytes."""
    if name != "numpy.ndarray":
        raise BadReply(f"it holds arrays of the type {quoted(name)}", _SERIALISE)


def view_arrays(sent: Mapping[str, bytes]) -> Model:
    """View a reply's `.npy` bytes."""
    arrays = {}
    for key, data in sent.items():
        try:
            arrays[key] = npy.view(data)
        except npy.BadArray as fault:
            raise BadReply(f"the array {quoted(key)} {fault}", _SERIALISE) from fault
    return arrays


def read_model(arrays: Mapping[str, bytes]) -> Model:
    """View the server's own model."""
    try:
        return view_arrays(arrays)
    except BadReply as fault:
        raise ValueError(f"in the server's model, {fault}") from fault
