"""Byzantine experiments on real Flower strategies. Training needs the `experiments` extra."""

from fl_geomedian.experiments.attack_grid import AttackGrid
from fl_geomedian.experiments.attack_mod import attack_mod
from fl_geomedian.experiments.attacks import Scene
from fl_geomedian.experiments.data import Task
from fl_geomedian.experiments.grids import LocalGrid
from fl_geomedian.experiments.liars import dissensus, steady_pull

__all__ = ["AttackGrid", "LocalGrid", "Scene", "Task", "attack_mod", "dissensus", "steady_pull"]
