"""Robust aggregation for a training loop of your own."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from fl_geomedian.aggregate.coordinator import FORMAT, KIND, Coordinator
from fl_geomedian.aggregate.node_options import NodeWeights, weights_of
from fl_geomedian.aggregate.options import Options, Weighting
from fl_geomedian.aggregate.round_report import RoundReport
from fl_geomedian.aggregate.run_access import RunAccess, SavedRun
from fl_geomedian.aggregate.screening import BadReply, Reply, read_examples, screen
from fl_geomedian.checks.quoting import quoted
from fl_geomedian.files.archive import read_archive, write_archive
from fl_geomedian.model.forms import Form
from fl_geomedian.model.layout import shapes_of


@dataclass(frozen=True, eq=False)
class AggregateResult:
    """One round of an `Aggregator`.

    Attributes
    ----------
    model
        The next global model, in the form of the one that was passed. It shares no memory with it.
    report
        What each client did.
    round
        The number of the round, counted from one.
    failure
        Why the round gave no new model, so that `model` is the previous one. It is empty otherwise.
    metrics
        The counts of accepted and dropped updates, and the median's residual.
    """

    model: Any
    report: RoundReport
    round: int
    failure: str
    metrics: Mapping[str, Any]


class Aggregator(RunAccess):
    """Aggregate clients' models round after round. It needs neither Flower nor torch.

    An update that does not fit the global model is dropped. Warnings go to the logger
    "fl_geomedian". Every option can be read back as an attribute.

    Parameters
    ----------
    defence : "median", "filter" or "monitor" (default: "median")
        The exact geometric median; or, as we recommend, the mean by size of the updates that pass
        the filter's tests, kept near that median; or FedAvg's mean, which is not robust, with a
        report of what the filter would have done.
    validation_loss : function from a model to a float, optional
        A loss on data that you trust, which the filter uses as further evidence.
    node_sizes : mapping from an id to a number of examples, optional
        Sizes that you vouch for. The filter uses them in full, in place of the reported ones.
    num_malicious_nodes : int (default: 0)
        How many clients may be Byzantine, if you know. It turns on clipping and mixing in front of
        the median, or the filter's stricter tests, which also take weight from unusual clients.
    weighting : "equal", "capped" or "reported", optional
        Every client has the same weight; or its reported number of examples, within a factor of
        `weight_cap` of the median one; or that number as it is, so one false report takes over.
        The default is "capped" under `defence="filter"`, where it applies to the final mean alone,
        and otherwise "equal".
    weight_cap : float (default: 2.0)
        Fewer than n / (2 * weight_cap) of n clients hold under half of the capped weight.
    node_weights : mapping or function from a client's id to a number, optional
        Multiplies a client's weight. The others have 1, and 0 bans a client.
    trusted_nodes : collection of ids, optional
        The filter clips these clients' updates, and takes no other weight from them.
    min_good_replies : int, optional
        The fewest valid updates needed to change the model. The default is 3 if four or more
        clients take part, 2 if three do, and otherwise 1.
    max_failed_rounds : int, optional
        Raise `RuntimeError` after this many rounds in a row without a new model.
    max_reports : int (default: 10000)
        How many of the latest rounds `reports` keeps.
    deltas : bool (default: False)
        Clients send their change to the model, and not the changed model. For a boolean they send
        its value, and for the infinities of a mask zero.
    trained_keys : keys or shell-style patterns, optional
        Clients need send only these arrays. The others stay as they are.
    exclude : keys or shell-style patterns, optional
        These arrays are not part of the distance, and get the median of each value. So do
        integers, masks and BatchNorm's statistics.
    per_layer : bool (default: False)
        Take a separate median for each array.
    lora : bool (default: False)
        Aggregate LoRA's products s * B A, and not the factors. Clients may then differ in rank and
        basis. The result has the global model's rank.
    lora_scale : float or function of the rank (default: 1)
        That s. It matters where it differs by rank, as with `lambda r: 16 / r`.
    pre_aggregators, bucket_size, seed, tol, max_iterations
        As in `geometric_median`.

    Examples
    --------
    >>> import numpy as np
    >>> steps = {"porto": 1.0, "lund": 1.1, "graz": -1e9}
    >>> updates = {site: {"w": np.full(3, step)} for site, step in steps.items()}
    >>> result = Aggregator().aggregate({"w": np.zeros(3)}, updates)
    >>> result.model, list(result.report.suspects)
    ({'w': array([1., 1., 1.])}, ['graz'])
    """

    def __init__(
        self,
        *,
        defence: str | None = None,
        validation_loss: Callable[[Any], float] | None = None,
        node_sizes: Mapping[Any, float] | None = None,
        num_malicious_nodes: int = 0,
        weighting: Weighting | None = None,
        weight_cap: float = 2.0,
        node_weights: NodeWeights | None = None,
        trusted_nodes: Iterable[Any] = (),
        min_good_replies: int | None = None,
        max_failed_rounds: int | None = None,
        max_reports: int = 10_000,
        deltas: bool = False,
        trained_keys: str | Iterable[Any] | None = None,
        exclude: str | Iterable[Any] = (),
        per_layer: bool = False,
        lora: bool = False,
        lora_scale: float | Callable[[int], float] = 1.0,
        pre_aggregators: str | Sequence[str] | None = None,
        bucket_size: int = 2,
        seed: int = 0,
        tol: float = 1e-6,
        max_iterations: int = 300,
    ) -> None:
        self._run = Coordinator(Options.among(locals()), "fl_geomedian")

    @property
    def _coordinator(self) -> Coordinator:
        return self._run

    def aggregate(
        self,
        model: Any,
        updates: Mapping[Any, Any] | Sequence[Any],
        *,
        examples: Mapping[Any, float] | Sequence[float] | None = None,
    ) -> AggregateResult:
        """Aggregate one round. No argument is changed.

        Parameters
        ----------
        model
            The global model that the clients started from: a state dict, a list of arrays or one
            array, of NumPy or torch.
        updates
            The trained models in the same form, by each client's name or number. In a list, a
            client's id is its position. None stands for a client that did not reply.
        examples
            The size that each client reports, as a mapping or a list like `updates`.

        Returns
        -------
        AggregateResult
            The next model and the round's report.
        """
        run, form, updates = self._run, Form(model), _by_client(updates, "updates")
        sizes = self._sizes(updates, examples)
        # The caller may load the result into the same tensors, so the run keeps a copy.
        baseline = run.begin({key: values.copy() for key, values in form.read(model).items()})
        run.admit(lambda: updates)
        answers = [
            (k, (update, sizes.get(k))) for k, update in updates.items() if update is not None
        ]
        weights = weights_of(run.options.node_weights, updates)
        screened = screen(answers, updates, weights, partial(_read, form, baseline.schema.frozen))
        proposal = run.propose(run.round + 1, baseline, screened, form.write)
        run.commit(proposal, proposal.next_model())
        assert run.model is not None
        return AggregateResult(
            model=form.write(run.model),
            report=run.journal.reports[run.round],
            round=run.round,
            failure=run.journal.shortfall(screened),
            metrics=screened.counts() | dict(proposal.metrics),
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the last model, its round and the defence's memory to one file, atomically."""
        write_archive(Path(path), KIND, FORMAT, self._run.state())

    def load(self, path: str | os.PathLike[str], *, like: Any = None) -> SavedRun:
        """Take up a saved run, so that `aggregate` goes on as if it had not stopped.

        Parameters
        ----------
        path
            A file from `save`. It holds no options, so pass the same ones again.
        like
            A model whose form the loaded one is to have. The default is a dict of NumPy arrays.

        Returns
        -------
        SavedRun
            The last model, and the number of its round.
        """
        form, state = Form({} if like is None else like), read_archive(Path(path), KIND, FORMAT)
        try:
            if like is not None and shapes_of(form.read(like)) != shapes_of(state["model"]):
                raise ValueError("its model has other keys or shapes than the one given as like")
            self._run.restore(state)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{path} cannot be resumed: {error}") from error
        return SavedRun(form.write(state["model"]), self._run.round)

    def _sizes(self, updates: Mapping[Any, Any], examples: Any) -> Mapping[Any, Any]:
        if examples is None:
            if self._run.options.weighting == "reported":
                raise ValueError('weighting="reported" needs examples, the size of each client')
            return dict.fromkeys(updates, 1)
        sizes = _by_client(examples, "examples")
        for client, update in updates.items():
            if update is not None and client not in sizes:
                raise ValueError(f"examples has no entry for the client {quoted(client)}")
        # A size may be a tensor or an array of one number.
        return {
            k: size.item() if getattr(size, "ndim", None) == 0 else size
            for k, size in sizes.items()
        }


def _by_client(given: Any, name: str) -> dict[Any, Any]:
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        raise TypeError(f"{name} must be a mapping by client or a list, not {type(given).__name__}")
    pairs = given.items() if isinstance(given, Mapping) else enumerate(given)
    by_client = {}
    for client, value in pairs:
        if isinstance(client, bool) or not (
            isinstance(client, str) or hasattr(client, "__index__")
        ):
            raise TypeError(f"a client's id must be text or a whole number, not {client!r}")
        by_client[str.__str__(client) if isinstance(client, str) else int(client)] = value
    if not by_client:
        raise ValueError(f"{name} is empty")
    return by_client


def _read(form: Form, frozen: frozenset[str], answer: tuple[Any, Any]) -> Reply:
    update, examples = answer
    try:
        arrays = form.read(update)
    except TypeError as fault:
        remedy = "Each update must have the form of the global model."
        raise BadReply(quoted(fault, 300)[1:-1], remedy) from fault
    unused = {key: arrays.pop(key) for key in frozen & arrays.keys()}
    return Reply(update, read_examples(examples, "examples"), {}, arrays, unused=unused)
