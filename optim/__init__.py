"""Distributed time-varying optimization: problems, graphs, algorithms and a centralized reference.

docs/algorithms.md is its manual. Nothing here knows about drones.
"""

from flockopt.optim._plot import plot
from flockopt.optim._solve import Result, solve
from flockopt.optim.aggregative.problem import AggregativeProblem
from flockopt.optim.algorithms.admm import ADMM
from flockopt.optim.algorithms.barrier import AdaptiveBarrier, Barrier
from flockopt.optim.algorithms.distributed_gain import distributed_gain
from flockopt.optim.algorithms.extra import EXTRA, NIDS
from flockopt.optim.algorithms.finite_time import Allocation, Central, FiniteTime
from flockopt.optim.algorithms.gradient_tracking import DirectedTracking, GradientTracking
from flockopt.optim.algorithms.identical_hessian import IdenticalHessian
from flockopt.optim.algorithms.kkt_flow import KKTFlow
from flockopt.optim.algorithms.linear import LinearConsensus
from flockopt.optim.algorithms.phi import ExponentialPhi, NormPhi, Phi
from flockopt.optim.algorithms.projection import Projection
from flockopt.optim.algorithms.push_pull import PushPull
from flockopt.optim.algorithms.two_hop import TwoHopKKTFlow
from flockopt.optim.contract import Algorithm, State, Step
from flockopt.optim.network.graph import Graph
from flockopt.optim.network.links import Inbox
from flockopt.optim.problems.functions import Function, Quadratic
from flockopt.optim.problems.kinds import AllocationProblem, ConsensusProblem
from flockopt.optim.problems.local import Local, Penalty
from flockopt.optim.problems.qp import GraphQP
from flockopt.optim.problems.scales import Scales
from flockopt.optim.problems.sets import Affine, Ball, Box, HalfSpace, Polytope

__all__ = [
    "ADMM",
    "EXTRA",
    "NIDS",
    "AdaptiveBarrier",
    "Affine",
    "AggregativeProblem",
    "Algorithm",
    "Allocation",
    "AllocationProblem",
    "Ball",
    "Barrier",
    "Box",
    "Central",
    "ConsensusProblem",
    "DirectedTracking",
    "ExponentialPhi",
    "FiniteTime",
    "Function",
    "GradientTracking",
    "Graph",
    "GraphQP",
    "HalfSpace",
    "IdenticalHessian",
    "Inbox",
    "KKTFlow",
    "LinearConsensus",
    "Local",
    "NormPhi",
    "Penalty",
    "Phi",
    "Polytope",
    "Projection",
    "PushPull",
    "Quadratic",
    "Result",
    "Scales",
    "State",
    "Step",
    "TwoHopKKTFlow",
    "distributed_gain",
    "plot",
    "solve",
]
