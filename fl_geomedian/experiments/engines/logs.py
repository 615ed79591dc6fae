"""Logs for TensorBoard."""

import hashlib
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from fl_geomedian.experiments.config import RunConfig


@contextmanager
def scalars(
    folder: Path | None, config: RunConfig
) -> Iterator[Callable[[int, float, float], None]]:
    """Yield a function that logs a round's test accuracy and loss.

    It does nothing if `folder` is None.
    """
    if folder is None:
        yield lambda *_: None
        return
    digest = hashlib.sha256(repr(config).encode()).hexdigest()[:6]
    name = re.sub(r"[^\w+-]", "_", f"{config.aggregator}_{config.attack}_{config.seed}_{digest}")
    from torch.utils.tensorboard import SummaryWriter

    with SummaryWriter(folder / name) as writer:

        def log(server_round: int, accuracy: float, loss: float) -> None:
            writer.add_scalar("accuracy", accuracy, server_round)
            writer.add_scalar("loss", loss, server_round)
            writer.flush()

        yield log
