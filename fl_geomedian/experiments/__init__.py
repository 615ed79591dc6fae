"""Byzantine experiments on real Flower strategies. Training needs the `experiments` extra."""

from fl_geomedian.experiments.attacks.grid import AttackGrid
from fl_geomedian.experiments.attacks.liars import dissensus, steady_pull
from fl_geomedian.experiments.attacks.mod import attack_mod
from fl_geomedian.experiments.attacks.scene import Scene
from fl_geomedian.experiments.grids import LocalGrid
from fl_geomedian.experiments.tasks.data import Task

__all__ = ["AttackGrid", "LocalGrid", "Scene", "Task", "attack_mod", "dissensus", "steady_pull"]
