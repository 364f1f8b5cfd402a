"""The built-in methods, by name."""

from typing import Literal

from consensus.methods.adaptive.edgewise import Edgewise
from consensus.methods.adaptive.preconditioned import Preconditioned
from consensus.methods.adaptive.tracking import AdaptiveTracking
from consensus.methods.averaging import Chebyshev, Gossip, PushSum
from consensus.methods.base import Method
from consensus.methods.coupled.adaptive import Adaptive
from consensus.methods.coupled.paper import CoupledPdhg, CoupledPrimal
from consensus.methods.coupled.splitting import CoupledAdmm
from consensus.methods.coupled.tracking_admm import TrackingAdmm
from consensus.methods.interior.method import CoupledInteriorPoint, InteriorPoint
from consensus.methods.paper.accelerated import Accelerated
from consensus.methods.paper.pdhg import AcceleratedPdhg, Pdhg
from consensus.methods.paper.primal import Primal
from consensus.methods.paper.randomized import Randomized
from consensus.methods.relay import Relay
from consensus.methods.rivals.admm import Admm
from consensus.methods.rivals.apapc import Apapc
from consensus.methods.rivals.choco import Choco
from consensus.methods.rivals.dgd import Dgd
from consensus.methods.rivals.dsgd import Dsgd
from consensus.methods.rivals.fedavg import FedAvg
from consensus.methods.rivals.gradient_tracking import GradientTracking
from consensus.methods.rivals.gt_saga import GtSaga
from consensus.methods.rivals.lead import Lead
from consensus.methods.rivals.newton_gossip import NewtonGossip
from consensus.methods.rivals.nids import Nids
from consensus.methods.rivals.pg_extra import PgExtra
from consensus.methods.rivals.push import PushDiging, PushPull
from consensus.methods.rivals.relaxed_admm import RelaxedAdmm
from consensus.methods.rivals.scaffold import Scaffold
from consensus.methods.yardsticks.admm import AllreduceAdmm
from consensus.methods.yardsticks.lbfgs import AllreduceLbfgs
from consensus.methods.yardsticks.newton import AllreduceNewton

_PAPER = (Primal, Pdhg, Accelerated, AcceleratedPdhg, Randomized)
_RIVALS = (Dgd, PgExtra, Nids, GradientTracking, Admm)
_IMPERFECT = (Edgewise, RelaxedAdmm, Lead, Choco)
_YARDSTICKS = (AllreduceNewton, AllreduceLbfgs, AllreduceAdmm)
_LEARNING = (Dsgd, GtSaga, FedAvg, Scaffold, AdaptiveTracking)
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
METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (
        Preconditioned,
        *_PAPER,
        *_RIVALS,
        *_IMPERFECT,
        Apapc,
        NewtonGossip,
        PushPull,
        PushDiging,
        *_YARDSTICKS,
        TrackingAdmm,
        Gossip,
        Chebyshev,
        PushSum,
        *_LEARNING,
        InteriorPoint,
        Relay,
    )
}
#: The form in which a method takes a coupling.
COUPLED: dict[type[Method], type[Method]] = {
    Preconditioned: Adaptive,
    Edgewise: Adaptive,
    RelaxedAdmm: CoupledAdmm,
    Primal: CoupledPrimal,
    Pdhg: CoupledPdhg,
    TrackingAdmm: TrackingAdmm,
    InteriorPoint: CoupledInteriorPoint,
}
