"""Distributed time-varying optimization: problems, graphs, algorithms and a centralized reference.

docs/algorithms.md is its manual. Nothing here knows about drones.
"""

from flockopt.optim._algorithms.admm import ADMM
from flockopt.optim._algorithms.barrier import AdaptiveBarrier, Barrier
from flockopt.optim._algorithms.finite_time import Allocation, Central, FiniteTime
from flockopt.optim._algorithms.gradient_tracking import DirectedTracking, GradientTracking
from flockopt.optim._algorithms.identical_hessian import IdenticalHessian
from flockopt.optim._algorithms.kkt_flow import KKTFlow
from flockopt.optim._algorithms.linear import LinearConsensus
from flockopt.optim._algorithms.phi import Phi
from flockopt.optim._algorithms.projection import Projection
from flockopt.optim._functions import Function
from flockopt.optim._graph import Graph
from flockopt.optim._problems import AllocationProblem, ConsensusProblem
from flockopt.optim._qp import GraphQP
from flockopt.optim._sets import Affine, Ball, Box, HalfSpace
from flockopt.optim._solve import Result, solve

__all__ = [
    "ADMM",
    "AdaptiveBarrier",
    "Affine",
    "Allocation",
    "AllocationProblem",
    "Ball",
    "Barrier",
    "Box",
    "Central",
    "ConsensusProblem",
    "DirectedTracking",
    "FiniteTime",
    "Function",
    "GradientTracking",
    "Graph",
    "GraphQP",
    "HalfSpace",
    "IdenticalHessian",
    "KKTFlow",
    "LinearConsensus",
    "Phi",
    "Projection",
    "Result",
    "solve",
]
