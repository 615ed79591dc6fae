"""Byzantine experiments on real Flower strategies. Training needs the `experiments` extra."""

from fl_geomedian.experiments.attack_grid import AttackGrid
from fl_geomedian.experiments.grids import LocalGrid

__all__ = ["AttackGrid", "LocalGrid"]
