"""A program in which some columns are smooth functions of others, solved to a local optimum by Ipopt."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from flexclear.models import tolerances
from flexclear.models.network.grid import Floats, Ints
from flexclear.models.solver.program import Program, solves_end

_LONGEST_SECONDS = 300.0
_IPOPT_OPTIONS: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",  # no banner
    "option_file_name": "",  # or it would read one from the working folder
    "tol": tolerances.IPOPT_OPTIMAL,
    "constr_viol_tol": tolerances.IPOPT_FEASIBLE,
    "acceptable_constr_viol_tol": tolerances.IPOPT_FEASIBLE,
    "bound_relax_factor": tolerances.IPOPT_BOUND_ROOM,
    "honor_original_bounds": "yes",
    "mu_strategy": "adaptive",
}
# By whether the program has penalties. With them it is badly scaled, and needs care.
_SEARCHES: dict[bool, dict[str, Any]] = {
    True: {"max_iter": 600},
    False: {
        "max_iter": 200,
        "bound_mult_init_val": 0.01,  # most bounds end with no price, and starting near that saves a fifth of the steps
        "min_refinement_steps": 0,  # a step is still refined wherever its residual calls for it
    },
}


class Curve:
    """A function from one vector to another, with its derivatives. Those take long to work out, so keep it."""

    def __init__(self, inputs: casadi.SX, outputs: casadi.SX) -> None:
        weights = casadi.SX.sym("weights", outputs.numel())
        self.values = casadi.Function("values", [inputs], [outputs])
        self.tangents = casadi.Function("tangents", [inputs], [outputs, casadi.jacobian(outputs, inputs)])
        hessian = casadi.hessian(casadi.dot(weights, outputs), inputs)[0]
        self.hessian = casadi.Function("hessian", [inputs, weights], [hessian])


@dataclass(frozen=True, eq=False)
class Curved:
    """The columns `outputs` are curve(`inputs`). To each of `rows` is added √(a² + b² + rounding²).

    a and b are sums of the outputs.
    """

    curve: Curve
    inputs: Ints
    outputs: Ints
    rows: Ints
    a: sparse.csr_array
    b: sparse.csr_array
    rounding: Floats  # of the tip of the cone, where it has no derivative


def _constant(matrix: Any) -> casadi.DM:
    matrix = sparse.csc_array(matrix)
    matrix.sum_duplicates()
    height, width = matrix.shape
    return casadi.DM(casadi.Sparsity(height, width, matrix.indptr.tolist(), matrix.indices.tolist()), matrix.data)


def solve_curved(
    program: Program,
    parts: Sequence[Curved],
    start: Floats,
    unit: float,
    price: float,
    penalised: bool,
    deadline: float,
) -> Floats | None:
    """The values of all but the outputs, or None if no optimum was found. Integers are taken as they are bounded.

    Ipopt works in `unit`s of all but the inputs, and at a `price` of about 1.
    """
    if (seconds := min(min(deadline, solves_end()) - time.time(), _LONGEST_SECONDS)) <= 0:
        return None
    inputs, outputs = np.concatenate([one.inputs for one in parts]), np.concatenate([one.outputs for one in parts])
    curved_rows = np.concatenate([one.rows for one in parts])
    low, high, cost, _, _ = program.column_table()
    if (low > high + tolerances.NOISE_MW).any():
        return None
    high = np.maximum(low, high)
    rows, columns, entries = program.entries()
    scale = np.full(program.width, unit)
    scale[inputs] = 1.0
    matrix = sparse.csr_array((entries * scale[columns] / unit, (rows, columns)), (program.height, program.width))
    matrix.eliminate_zeros()

    # Ipopt gives up if there are more equations than variables, so what is fixed goes, with the rows that it empties.
    own = np.ones(program.width, dtype=bool)
    own[inputs] = own[outputs] = False
    fixed = own & (high - low <= tolerances.NOISE_MW)
    variables = np.append(inputs, np.flatnonzero(own & ~fixed))
    linear, by_output = matrix[:, variables], matrix[:, outputs]
    kept = (np.diff(linear.indptr) > 0) | (np.diff(by_output.indptr) > 0)
    kept[curved_rows] = True
    limits = (program.row_table() / unit - matrix[:, fixed] @ (low / scale)[fixed])[:, kept]
    into_rows = sparse.eye_array(program.height, format="csr")[kept][:, curved_rows]

    gradient = (cost * scale / (unit * price))[variables]
    problem, derivatives = _functions(parts, unit, gradient, linear[kept], by_output[kept], into_rows)
    options = _IPOPT_OPTIONS | _SEARCHES[penalised] | {"max_wall_time": seconds}
    quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}
    solver = casadi.nlpsol("dispatch", "ipopt", problem, {"ipopt": options, **quiet, **derivatives})
    x0, lbx, ubx = ((values / scale)[variables] for values in (np.clip(start, low, high), low, high))
    found = solver(x0=x0, lbx=lbx, ubx=ubx, lbg=limits[0], ubg=limits[1])
    if not solver.stats()["success"]:
        return None
    values = np.where(fixed, low, 0.0)
    values[variables] = np.array(found["x"]).ravel() * scale[variables]
    return values


def _functions(
    parts: Sequence[Curved], unit: float, gradient: Floats, linear: Any, by_output: Any, into_rows: Any
) -> tuple[dict[str, Any], dict[str, Any]]:
    """With f the outputs and r the norms, the rows are A·x + B·f + E·r.

    The derivatives are put together from the curve's, since casadi would take longer to find them than Ipopt takes.
    """
    input_ends = np.cumsum([0, *(len(one.inputs) for one in parts)]).tolist()
    output_ends = np.cumsum([0, *(len(one.outputs) for one in parts)]).tolist()
    rest, rounding = len(gradient) - input_ends[-1], np.concatenate([one.rounding for one in parts])
    x, nothing = casadi.MX.sym("x", len(gradient)), casadi.MX.sym("p", 0)
    on_cost, on_rows = casadi.MX.sym("lam_f"), casadi.MX.sym("lam_g", linear.shape[0])
    A, B, E = _constant(linear), _constant(by_output / unit), _constant(into_rows)
    by_a = _constant(sparse.block_diag([one.a for one in parts]) / unit)
    by_b = _constant(sparse.block_diag([one.b for one in parts]) / unit)
    curves = list(zip((one.curve for one in parts), casadi.vertsplit(x[: input_ends[-1]], input_ends), strict=True))

    def rows_at(f: casadi.MX) -> tuple[casadi.MX, ...]:
        a, b = by_a @ f, by_b @ f
        r = casadi.sqrt(a**2 + b**2 + casadi.DM(rounding / unit) ** 2)
        return casadi.densify(A @ x + B @ f + E @ r), a, b, r

    values, jacobians = zip(*(curve.tangents(inputs) for curve, inputs in curves), strict=True)
    f, J = casadi.vertcat(*values), casadi.diagcat(*jacobians)
    g, a, b, r = rows_at(f)
    Ja, Jb = by_a @ J, by_b @ J
    Jr = casadi.diag(a / r) @ Ja + casadi.diag(b / r) @ Jb
    jacobian = A + casadi.horzcat(B @ J + E @ Jr, casadi.MX(linear.shape[0], rest))
    pull = (E.T @ on_rows) / r
    D = casadi.diag(pull)
    weights = casadi.vertsplit(B.T @ on_rows + by_a.T @ (pull * a) + by_b.T @ (pull * b), output_ends)
    hessian = casadi.diagcat(*(curve.hessian(at, own) for (curve, at), own in zip(curves, weights, strict=True)))
    hessian += Ja.T @ D @ Ja + Jb.T @ D @ Jb - Jr.T @ D @ Jr
    hessian = casadi.diagcat(casadi.triu(hessian), casadi.MX(rest, rest))
    cost = casadi.dot(casadi.DM(gradient), x)
    derivatives = {
        "grad_f": casadi.Function("grad_f", [x, nothing], [cost, casadi.MX(casadi.DM(gradient))]),
        "jac_g": casadi.Function("jac_g", [x, nothing], [g, jacobian]),
        "hess_lag": casadi.Function("hess_lag", [x, nothing, on_cost, on_rows], [hessian]),
    }
    rows = rows_at(casadi.vertcat(*(curve.values(inputs) for curve, inputs in curves)))[0]
    return {"x": x, "f": cost, "g": rows}, derivatives
