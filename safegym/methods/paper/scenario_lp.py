"""The scenario linear program, solved by adding violated rows to a warm HiGHS model."""

import highspy
import numpy as np

from safegym.errors import SafeGymError
from safegym.utils.validation import Array

_TOLERANCE = 1e-9
_TIE_BREAK = 1e-7


def solve_scenario_lp(cost: Array, rows: Array, limits: Array, coefficient_bound: float) -> tuple[Array, float]:
    """Minimise `cost @ a + slack` subject to `rows @ a - slack <= limits`, 0 <= a <= bound and slack >= 0.

    The slack returned is recomputed from every row, so it never rests on the solver's tolerance.
    """
    count = len(cost)
    # Scenario theory needs one optimum whatever the order of the rows. A tiny cost, fixed before any
    # sample and in general position, leaves no ties.
    tie_break = _TIE_BREAK * (1 + np.sqrt(np.arange(count) + 0.5) % 1)
    model = highspy.Highs()
    for option, value in {
        "output_flag": False,
        "presolve": "off",
        "solver": "simplex",
        "small_matrix_value": 1e-12,
        "primal_feasibility_tolerance": _TOLERANCE,
        "dual_feasibility_tolerance": _TOLERANCE,
    }.items():
        model.setOptionValue(option, value)
    model.addVars(count + 1, np.zeros(count + 1), np.append(np.full(count, coefficient_bound), np.inf))
    model.changeColsCost(count + 1, np.arange(count + 1, dtype=np.int32), np.append(cost + tie_break, 1.0))

    coefficients, slack = np.zeros(count), 0.0
    added = np.zeros(len(rows), dtype=bool)
    while True:
        needed = rows @ coefficients - limits
        violated = np.flatnonzero((needed > slack + _TOLERANCE) & ~added)
        if len(violated) == 0:
            return coefficients, max(0.0, float(needed.max()))
        worst = violated[np.argsort(-needed[violated], kind="stable")[: max(32, count // 2)]]
        added[worst] = True
        _add_rows(model, np.column_stack([rows[worst], np.full(len(worst), -1.0)]), limits[worst])
        solution = _optimum(model)
        coefficients, slack = np.clip(solution[:-1], 0, coefficient_bound), float(solution[-1])


def _add_rows(model: "highspy.Highs", block: Array, limits: Array) -> None:
    height, width = block.shape
    starts = np.arange(height, dtype=np.int32) * width
    columns = np.tile(np.arange(width, dtype=np.int32), height)
    model.addRows(height, np.full(height, -np.inf), limits, block.size, starts, columns, block.ravel())


def _optimum(model: "highspy.Highs") -> Array:
    for solver in ("simplex", "ipm"):
        model.setOptionValue("solver", solver)
        model.run()
        status = model.getModelStatus()
        if status == highspy.HighsModelStatus.kOptimal:
            return np.array(model.getSolution().col_value)
        model.clearSolver()  # a warm start can stall on an ill-conditioned basis
    raise SafeGymError(f"HiGHS ended with '{model.modelStatusToString(status)}', not an optimum. Lower the degree.")
