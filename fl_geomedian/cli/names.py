"""The `fl-geomedian list` command."""

import textwrap

from fl_geomedian.cli.console import plain_errors


def names() -> None:
    """Show the attacks, defences, data sets and models that experiments can name."""
    with plain_errors():
        from fl_geomedian.defences.pre_aggregation import STEPS
        from fl_geomedian.experiments.baselines.registry import (
            DEFENCES,
            FILTERS,
            OPTIMISERS,
            SIZED_FILTERS,
        )
        from fl_geomedian.experiments.engines.run import ATTACK_NAMES
        from fl_geomedian.experiments.tasks.data import DATASETS
        from fl_geomedian.experiments.tasks.models import MODELS
        from fl_geomedian.experiments.tasks.splits import SPLITS
        from fl_geomedian.peers.graphs import TOPOLOGIES

    lists = {
        "Attacks": ATTACK_NAMES,
        "Defences": [
            *SIZED_FILTERS,
            *(f"{mode}+geomedian" for mode in FILTERS),
            "trusted+filter+geomedian",
            *DEFENCES,
            "capped+peer-geomedian",
        ],
        "Before a defence": [f"{step}+" for step in STEPS],
        "After a defence": [f"+{name}" for name in OPTIMISERS],
        "Data sets": [*DATASETS, "flwr-datasets/NAME"],
        "Models": [*MODELS],
        "Splits": [*SPLITS],
        "Topologies": [*TOPOLOGIES],
    }
    for title, known in lists.items():
        print(f"{title}:", *textwrap.wrap(", ".join(known), 76, break_on_hyphens=False), sep="\n  ")
    print("Your own attack, defence, data set, model or train-step is MODULE:NAME.")
