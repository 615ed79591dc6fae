"""The base class of all defences, and their lookup by name."""

import pkgutil
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, ClassVar

import numpy as np

from fl_geomedian.backends.interface import Passes
from fl_geomedian.checks.names import check_name
from fl_geomedian.checks.notices import Notice
from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.defences import rules
from fl_geomedian.defences.geometry import Decision, Finding, Geometry
from fl_geomedian.defences.memory import Memory
from fl_geomedian.defences.pre_aggregation import apply_steps, distinct
from fl_geomedian.defences.settings import Settings
from fl_geomedian.defences.threat import Threat
from fl_geomedian.median.descent import direct_median
from fl_geomedian.median.embedding import embed
from fl_geomedian.median.estimate import Estimate
from fl_geomedian.median.sketched import is_faithful, sketched_span
from fl_geomedian.median.span import Span
from fl_geomedian.model.weights import shares

MOST_POINTS = 5000  # A rule holds several n by n matrices, which take 200 MB each at this size.
NOT_ROBUST = Notice(
    "not-a-defence",
    'defence="{name}" is not robust: it averages as FedAvg does, so one client can set the model. '
    'Its report shows what defence="filter" would have done',
)
RULES: dict[str, type["Rule"]] = {}


@dataclass(frozen=True)
class Context:
    """What is known of a round besides its numbers."""

    clients: Sequence[Hashable]  # Each point has an id, whether it is finite or not.
    round: int = 0
    trusted: Collection[Hashable] = ()
    sizes: Mapping[Hashable, float] = field(default_factory=dict)  # The default size is one.
    reported_sizes: Mapping[Hashable, float] = field(default_factory=dict)
    knows_origin: bool = True  # Otherwise the origin is zero, and clipping towards it is wrong.
    loss: Callable[[Any], float] | None = None  # This is the user's loss of a candidate result.


@dataclass(frozen=True)
class Solution(Estimate):
    """A rule's result, with its findings by the index of each point among all that were given."""

    findings: Mapping[int, Finding] = field(default_factory=dict)
    # `Rule.solve` states `point` as this combination of all rows, including the origin.
    combination: Floats = field(default_factory=lambda: np.zeros(0))


class Rule:
    """A defence: it turns the coordinates of a round's updates into coefficients.

    A subclass in `defences/rules/` that sets `name` and writes `decide` is a choice of `defence=`
    at every entry point. One object serves a whole run, and holds that run's memory.

    Attributes
    ----------
    name
        The value of `defence=` that selects the rule.
    remembers
        The names of the arrays in `Geometry.memory`, each with 1 for a number by client or 2 for a
        number by pair of clients. Peers store them in this order, so the order must not change.
    tracks_average
        Whether `Geometry.rows` is to hold the moving average of the global model.
    is_robust
        If this is False, every entry point warns, and the arrays outside the distance are averaged.
    """

    name: ClassVar[str]
    remembers: ClassVar[Mapping[str, int]] = {}
    tracks_average: ClassVar[bool] = False
    is_robust: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            RULES[cls.name] = cls

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.memory = Memory(self.remembers)

    def decide(self, geometry: Geometry) -> Decision:
        """Choose the next model. This must be deterministic, because peers check each other."""
        raise NotImplementedError

    @property
    def uses_origin(self) -> bool:
        """Whether the rule needs the global model beside the updates."""
        return True

    @property
    def judges_alone(self) -> bool:
        """Whether the findings are the whole report. Otherwise far and idle nodes are added."""
        return False

    @property
    def shared_fields(self) -> Sequence[str]:
        """The parts of the memory that peers store and send to each other, in that order."""
        return list(self.remembers)

    def state(self) -> dict[str, Any]:
        """What a saved run holds of this rule."""
        return {self.name: self.memory.state()} if self.remembers or self.tracks_average else {}

    def restore(self, state: Mapping[str, Any]) -> None:
        """Undo `state`. An empty state, or another rule's, starts the memory afresh."""
        memory = Memory(self.remembers)
        if self.name in state:
            memory.restore(state[self.name])
        self.memory = memory

    def admit(self, connected: Callable[[], Iterable[Hashable]]) -> None:
        """Learn which clients are connected, before a round."""

    def known_clients(self) -> tuple[set[Hashable], str]:
        """The clients that are remembered by id, and what follows if their ids change."""
        return set(self.memory.clients), "The defence meets them as strangers, attackers included."

    def solve(self, data: Passes, weights: Floats, context: Context) -> Solution:
        """Embed the points, call `decide`, and form its result. That takes two passes over them.

        The rows of `data` beyond `weights` are the origin, and then its moving average.
        """
        n = len(weights)
        if n > MOST_POINTS:
            raise ValueError(f"the defences take at most {MOST_POINTS} points, not {n}")
        padded = np.append(weights, np.zeros(data.n - n))
        indices = data.index[np.flatnonzero(weights)].tolist()
        clients = [context.clients[index] for index in indices]
        for sketched in [True, False] if self._may_sketch(data, context) else [False]:
            span = (
                sketched_span(data, padded) if sketched else embed(data, padded, self.settings.tol)
            )
            coefficients, median, decision = self._decide_in(span, weights, clients, context)
            point, distances = span.combine(coefficients)
            if not sketched or is_faithful(span, coefficients, distances, weights):
                break
        if decision.memory:
            self.memory.store(clients, decision.memory)
        # The rest of the result comes from the origin and its moving average.
        of_clients = coefficients[:n].clip(0)
        return Solution(
            point=point,
            coefficients=shares(of_clients if of_clients.any() else weights),
            distances=distances[:n],
            residual=median.residual,
            iterations=median.iterations,
            findings={indices[k]: finding for k, finding in decision.findings.items()},
            combination=np.ldexp(
                span.factors(coefficients), span.frame.unit - span.frame.exponents
            ),
        )

    def _may_sketch(self, data: Passes, context: Context) -> bool:
        """A sketch may have to be redone exactly, which would call the user's loss twice."""
        if self.settings.steps or context.loss:
            return False
        return data.route(self.settings.tol).sketch

    def _decide_in(
        self, span: Span, weights: Floats, clients: list[Hashable], context: Context
    ) -> tuple[Floats, Estimate, Decision]:
        """The result as coefficients of the span's points, the median, and the rule's decision."""
        settings, n = self.settings, len(weights)
        steps = [step for step in settings.steps if step != "arc" or context.knows_origin]
        seed = settings.seed + context.round
        threat = Threat(settings.num_malicious_nodes, settings.bucket_size, seed)
        mixtures, mixed_weights = apply_steps(span, weights, steps, threat)
        updates = span.positions(mixtures) if steps else span.coordinates[:n][weights > 0]

        unique, totals = distinct(mixtures if steps else updates, mixed_weights)
        small = span.frame.data.over(updates[unique])
        median = direct_median(small, totals, settings.tol, settings.max_iterations)

        references = span.coordinates[n:]
        references = np.pad(references, [(0, 0), (0, updates.shape[1] - references.shape[1])])
        mixtures = np.vstack([mixtures, np.eye(len(references), len(span.coordinates), n)])

        def in_span(coefficients: Floats) -> Floats:
            return coefficients @ mixtures[: len(coefficients)]

        def median_of(rows: Floats) -> Floats:
            points, limit = small.over(rows), settings.max_iterations
            return direct_median(points, mixed_weights, settings.tol, limit).coefficients

        def loss(coefficients: Floats) -> float:
            assert context.loss
            flat_layers: list[Array] = span.combine(in_span(coefficients))[0]
            return context.loss(flat_layers)

        decision = self.decide(
            Geometry(
                rows=np.vstack([updates, references]),
                weights=mixed_weights,
                sizes=np.array([context.sizes.get(client, 1.0) for client in clients]),
                reported_sizes=np.array([context.reported_sizes.get(k, 1.0) for k in clients]),
                clients=clients,
                trusted=np.array([client in context.trusted for client in clients], bool),
                median=np.bincount(unique, median.coefficients, len(updates)).astype(float),
                median_of=median_of,
                memory=self.memory.recall(clients),
                loss=loss if context.loss else None,
            )
        )
        total = decision.coefficients.sum()
        if not abs(total - 1) < 1e-6 * max(abs(decision.coefficients).sum(), 1):
            raise RuntimeError(f"the coefficients of {type(self).__name__} sum to {total}, not 1")
        return in_span(decision.coefficients), median, decision


def make_rule(settings: Settings) -> Rule:
    """A new rule of the kind that `settings.defence` names."""
    for module in pkgutil.iter_modules(rules.__path__):
        import_module(f"{rules.__name__}.{module.name}")
    return RULES[check_name(settings.defence, sorted(RULES), "defence")](settings)
