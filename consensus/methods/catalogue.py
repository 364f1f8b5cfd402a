"""The built-in methods, by name."""

from typing import Literal

from consensus.lazy import LazyTable
from consensus.methods.base import Method

#: For editors, which cannot read the table below.
MethodName = Literal[
    "preconditioned",
    "primal",
    "pdhg",
    "accelerated",
    "accelerated-pdhg",
    "randomized",
    "dgd",
    "pg-extra",
    "nids",
    "gradient-tracking",
    "admm",
    "edgewise",
    "relaxed-admm",
    "lead",
    "choco",
    "apapc",
    "newton-gossip",
    "push-pull",
    "push-diging",
    "allreduce-newton",
    "allreduce-lbfgs",
    "allreduce-admm",
    "tracking-admm",
    "gossip",
    "chebyshev",
    "push-sum",
    "dsgd",
    "gt-saga",
    "fedavg",
    "scaffold",
    "adaptive-tracking",
    "interior-point",
    "relay",
]
METHODS = LazyTable[type[Method]](
    {
        "preconditioned": "methods.adaptive.preconditioned:Preconditioned",
        "primal": "methods.paper.primal:Primal",
        "pdhg": "methods.paper.pdhg:Pdhg",
        "accelerated": "methods.paper.accelerated:Accelerated",
        "accelerated-pdhg": "methods.paper.pdhg:AcceleratedPdhg",
        "randomized": "methods.paper.randomized:Randomized",
        "dgd": "methods.rivals.dgd:Dgd",
        "pg-extra": "methods.rivals.pg_extra:PgExtra",
        "nids": "methods.rivals.nids:Nids",
        "gradient-tracking": "methods.rivals.gradient_tracking:GradientTracking",
        "admm": "methods.rivals.admm:Admm",
        "edgewise": "methods.adaptive.edgewise:Edgewise",
        "relaxed-admm": "methods.rivals.relaxed_admm:RelaxedAdmm",
        "lead": "methods.rivals.lead:Lead",
        "choco": "methods.rivals.choco:Choco",
        "apapc": "methods.rivals.apapc:Apapc",
        "newton-gossip": "methods.rivals.newton_gossip:NewtonGossip",
        "push-pull": "methods.rivals.push:PushPull",
        "push-diging": "methods.rivals.push:PushDiging",
        "allreduce-newton": "methods.yardsticks.newton:AllreduceNewton",
        "allreduce-lbfgs": "methods.yardsticks.lbfgs:AllreduceLbfgs",
        "allreduce-admm": "methods.yardsticks.admm:AllreduceAdmm",
        "tracking-admm": "methods.coupled.tracking_admm:TrackingAdmm",
        "gossip": "methods.averaging:Gossip",
        "chebyshev": "methods.averaging:Chebyshev",
        "push-sum": "methods.averaging:PushSum",
        "dsgd": "methods.rivals.dsgd:Dsgd",
        "gt-saga": "methods.rivals.gt_saga:GtSaga",
        "fedavg": "methods.rivals.fedavg:FedAvg",
        "scaffold": "methods.rivals.scaffold:Scaffold",
        "adaptive-tracking": "methods.adaptive.tracking:AdaptiveTracking",
        "interior-point": "methods.interior.method:InteriorPoint",
        "relay": "methods.relay:Relay",
    }
)
#: The form in which a method takes a coupling.
COUPLED = LazyTable[type[Method]](
    {
        "preconditioned": "methods.coupled.adaptive:Adaptive",
        "edgewise": "methods.coupled.adaptive:Adaptive",
        "relaxed-admm": "methods.coupled.splitting:CoupledAdmm",
        "primal": "methods.coupled.paper:CoupledPrimal",
        "pdhg": "methods.coupled.paper:CoupledPdhg",
        "tracking-admm": "methods.coupled.tracking_admm:TrackingAdmm",
        "interior-point": "methods.interior.method:CoupledInteriorPoint",
    }
)
