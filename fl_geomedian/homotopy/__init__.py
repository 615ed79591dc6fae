"""Primal-dual homotopy smoothing for min f(x) subject to Ax = b and x in X.

Wei, Yu, Ling and Neely, "Solving Non-smooth Constrained Programs with Lower Complexity than
O(1/eps): A Primal-Dual Homotopy Smoothing Approach", NeurIPS 2018.
"""

from fl_geomedian.homotopy.problem import Problem
from fl_geomedian.homotopy.schedule import Schedule, theorem_schedule
from fl_geomedian.homotopy.solver import Solution, Stage, homotopy, smooth

__all__ = ["Problem", "Schedule", "Solution", "Stage", "homotopy", "smooth", "theorem_schedule"]
