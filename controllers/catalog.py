"""The built-in controllers, by name."""

from flockopt.controllers.aggregative import stated
from flockopt.controllers.assembly.registry import add_built_in, add_leaderless
from flockopt.controllers.assign import cbaa, local, ways
from flockopt.controllers.assign import controller as assign
from flockopt.controllers.assign.leaderless import LeaderlessAssignController
from flockopt.controllers.baselines import central, consensus, direct, flood, leash, orca
from flockopt.controllers.learned import controller as learned
from flockopt.controllers.optimizers import admm, first_order, liu, santilli, shi_wen_yu, sun_xu_ren, wen_qin
from flockopt.controllers.predictive import dmpc
from flockopt.controllers.watch import baselines as watch_baselines
from flockopt.controllers.watch import controller as watch
from flockopt.controllers.watch import silent
from flockopt.controllers.watch.leaderless import LeaderlessWatchController


def add_built_ins() -> None:
    add_built_in("barrier", sun_xu_ren.BarrierController)
    add_built_in("adaptive-barrier", sun_xu_ren.AdaptiveBarrierController)
    add_built_in("central", central.CentralController)
    add_built_in("finite-time", shi_wen_yu.FiniteTimeController)
    add_built_in("identical-hessian", shi_wen_yu.IdenticalHessianController)
    add_built_in("allocation", shi_wen_yu.AllocationController)
    add_built_in("projection", wen_qin.ProjectionController)
    add_built_in("graph-qp", santilli.GraphQPController)
    add_built_in("gradient-tracking", liu.GradientTrackingController)
    add_built_in("directed-tracking", liu.DirectedTrackingController)
    add_built_in("extra", first_order.EXTRAController)
    add_built_in("nids", first_order.NIDSController)
    add_built_in("push-pull", first_order.PushPullController)
    add_built_in("admm", admm.ADMMController)
    add_built_in("dmpc", dmpc.DMPCController)
    add_built_in("consensus", consensus.ConsensusController)
    add_built_in("direct", direct.DirectController)
    add_built_in("leash", leash.LeashController)
    add_built_in("flood", flood.FloodController)
    add_built_in("orca", orca.ORCAController)
    add_built_in("ppo", learned.PPOController)
    add_built_in("sac", learned.SACController)
    add_built_in("ippo", learned.IPPOController)
    add_built_in("mappo", learned.MAPPOController)
    add_built_in("watch", watch.WatchController)
    add_built_in("direct", watch_baselines.ChaseController)
    add_built_in("central", watch_baselines.AllSeeingController)
    add_built_in("assign", assign.AssignController)
    add_built_in("cbaa", cbaa.CBAAController)
    add_built_in("direct", ways.NearestGoalController)
    add_built_in("central", assign.CentralAssignController)
    add_built_in("flood", watch.FloodWatchController)
    add_built_in("flood", assign.FloodAssignController)
    add_built_in("local", silent.LocalWatchController)
    add_built_in("local", local.LocalAssignController)
    add_built_in("cmommt", silent.CMOMMTController)
    add_built_in("central", stated.CentralAggregativeController)
    add_leaderless(stated.AggregativeController)
    add_leaderless(LeaderlessWatchController)
    add_leaderless(LeaderlessAssignController)
