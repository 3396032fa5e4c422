"""Flying, checking, comparing and exporting."""

from flockopt.bench.comparison.benchmark import benchmark
from flockopt.bench.comparison.results import Results
from flockopt.bench.comparison.tuning import tune
from flockopt.bench.flights.checks import assert_collision_free_tracking, check_controller
from flockopt.bench.flights.export import export_crazyswarm, export_csv
from flockopt.bench.flights.flight import fly
from flockopt.bench.flights.page import save_html
from flockopt.bench.flights.plot import save_plot
from flockopt.bench.flights.rollout import Rollout
from flockopt.bench.flights.task_check import check_task
from flockopt.bench.flights.video import save_video
from flockopt.bench.suite.leaderboard import Leaderboard
from flockopt.bench.suite.running import benchmark_suite, tune_suite
from flockopt.bench.training.own_learner import drone_vec_env, from_sb3

__all__ = [
    "Leaderboard",
    "Results",
    "Rollout",
    "assert_collision_free_tracking",
    "benchmark",
    "benchmark_suite",
    "check_controller",
    "check_task",
    "drone_vec_env",
    "export_crazyswarm",
    "export_csv",
    "fly",
    "from_sb3",
    "save_html",
    "save_plot",
    "save_video",
    "tune",
    "tune_suite",
]
