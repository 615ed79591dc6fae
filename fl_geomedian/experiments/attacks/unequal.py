"""Attacks on federations whose sites differ in their size or their data."""

import numpy as np
from flwr.app import RecordDict

from fl_geomedian.checks.types import Floats
from fl_geomedian.experiments.attacks.scene import Scene, project_out, unit
from fl_geomedian.experiments.grids import copy_record

FALSE_SIZE = "false-size"
_REPORTED_EXAMPLES = 10**9
_HONEST_PART = 0.3  # This fraction of the honest mean keeps the cosine with that mean positive.


def mirror(scene: Scene, strength: float | None = None) -> Floats:
    """Send honest updates, less a fraction of the last honest client's offset from the mean.

    The last client is the one with unusual data. By default the attackers together cancel it.
    """
    fraction = 1 / scene.hostile if strength is None else strength
    return np.asarray(scene.own - fraction * (scene.honest[-1] - scene.mean))


def false_size(scene: Scene, strength: float = 5.0) -> Floats:
    """Step `strength` spreads toward zero, and a little along the honest mean.

    `AttackGrid` sends this update with a false `num-examples`.
    """
    return np.asarray(_HONEST_PART * scene.mean + strength * scene.spread * _toward_zero(scene))


def with_false_size(content: RecordDict) -> RecordDict:
    """Return a copy of a reply's content that reports a huge `num-examples`."""
    content = RecordDict({name: copy_record(record) for name, record in content.items()})
    for metrics in content.metric_records.values():
        metrics["num-examples"] = _REPORTED_EXAMPLES
    return content


def allowance(scene: Scene, strength: float = 1.0) -> Floats:
    """Step toward zero, as far from the honest mean as the attacker's honest update would lie.

    A large site takes a long step, so a rule that admits its honest update admits this distance.
    """
    distances = np.linalg.norm(scene.own - scene.mean, axis=1, keepdims=True)
    return np.asarray(scene.mean + strength * distances * _toward_zero(scene))


def _toward_zero(scene: Scene) -> Floats:
    """Return the unit vector that shrinks the model without opposing the honest mean."""
    return unit(project_out(-scene.model, scene.mean))
