"""Reading a stored bound of any kind."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from safegym.methods.paper.barrier import BarrierBound
from safegym.methods.paper.polynomials import Bernstein
from safegym.models.bounds import BandBound, Bound, CalibratedBound, ConstantBound, RiskModel
from safegym.models.scorers import scorer_from_dict


def bound_from_dict(data: Mapping[str, Any]) -> Bound:
    """The inverse of a bound's `to_dict`."""
    match data["kind"]:
        case "constant":
            return ConstantBound(float(data["safety"]))
        case "barrier":
            basis = Bernstein(np.array(data["low"]), np.array(data["high"]), int(data["degree"]))
            return BarrierBound(basis, np.array(data["coefficients"]), float(data["lambda"]))
        case "calibrated":
            model = RiskModel(scorer_from_dict(data["scorer"]), list(data["knots"]), list(data["rates"]))
            return CalibratedBound(model, float(data["floor"]), float(data["inflation"]))
        case "bands":
            scorer, limits = scorer_from_dict(data["scorer"]), np.array(data["limits"]) if "limits" in data else None
            return BandBound(scorer, list(data["edges"]), list(data["bounds"]), data.get("threshold"), limits)
    raise ValueError(f"unknown bound {data['kind']!r}")
