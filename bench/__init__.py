"""Flying, checking, comparing and exporting."""

from flockopt.bench._benchmark import benchmark
from flockopt.bench._checks import assert_collision_free_tracking, check_controller
from flockopt.bench._export import export_crazyswarm, export_csv
from flockopt.bench._flight import fly
from flockopt.bench._plot import save_plot
from flockopt.bench._rollout import Rollout
from flockopt.bench._video import save_video

__all__ = [
    "Rollout",
    "assert_collision_free_tracking",
    "benchmark",
    "check_controller",
    "export_crazyswarm",
    "export_csv",
    "fly",
    "save_plot",
    "save_video",
]
