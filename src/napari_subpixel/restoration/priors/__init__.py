"""Priors R(x) on the gradient or the curvature, each with its value and its proximal map."""

from .base import Prior
from .guided import TVTV
from .radial import L0, CappedTV, SqrtTV, Tikhonov, TotalVariation
from .steered import Fibres, Hessian
from .weighted import WeightedTV

PRIORS: dict[str, type[Prior]] = {
    "tikhonov": Tikhonov,
    "tv": TotalVariation,
    "weighted_tv": WeightedTV,
    "capped_tv": CappedTV,
    "sqrt_tv": SqrtTV,
    "l0": L0,
    "tv_tv": TVTV,
    "hessian": Hessian,
    "fibres": Fibres,
}
