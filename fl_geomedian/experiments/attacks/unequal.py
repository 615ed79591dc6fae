"""Attacks on federations whose sites differ in their size or their data."""

from dataclasses import replace

import numpy as np
from flwr.app import RecordDict

from fl_geomedian.checks.types import Floats
from fl_geomedian.defences.filter import sites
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


def allowance(cap: float, scene: Scene, strength: float = 1.0) -> Floats:
    """Take the longest step that the filter allows for the attacker's size, and bend it to zero.

    The server believes sizes up to `cap` times the median one. Once it has shortened the update,
    that lies `strength` spreads from the mean of the shortened honest updates.
    """
    sizes = np.array([scene.sizes[node] for node in (*scene.honest_nodes, *scene.nodes)])
    allowed = sites.allowance(np.minimum(sizes / np.median(sizes), cap))[:, None]
    honest = len(scene.honest)
    lengths = np.linalg.norm(np.vstack([scene.honest, scene.own]), axis=1, keepdims=True)
    stretch = np.clip(lengths / (np.median(lengths) or 1), 1, allowed)
    shortened = replace(scene, honest=scene.honest / stretch[:honest])
    offset = strength * shortened.spread * _toward_zero(shortened)
    return np.asarray(allowed[honest:] * (shortened.mean + offset))


def _toward_zero(scene: Scene) -> Floats:
    """Return the unit vector that shrinks the model without opposing the honest mean."""
    return unit(project_out(-scene.model, scene.mean))
