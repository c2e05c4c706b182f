"""Random DCP compositions against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
from compositions import lagrangian_bound, random_problem
from judges import solve_with_clarabel

# Beyond this size a solution is on its way to an optimum that is not attained, and Clarabel's value is no yardstick.
FAR = 1e3


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("seed", range(60))
def test_status_value_and_duals(seed):
    problem = random_problem(seed)
    try:
        judge = solve_with_clarabel(problem)
    except cp.SolverError:
        pytest.skip("Clarabel fails")
    if judge.status.endswith("inaccurate") or any(np.any(np.abs(x) > FAR) for x in judge.solution.primal_vars.values()):
        pytest.skip("Clarabel is not sure")
    if judge.status == "unbounded":
        # An objective that falls like a logarithm does so along no ray, and there is no certificate to find.
        problem.solve(solver="RLS", warm_start=False, max_iters=100)
        assert problem.status in ("unbounded", "unbounded_inaccurate", "user_limit")
        return
    problem.solve(solver="RLS", warm_start=False)
    assert problem.status == judge.status
    assert problem.value == pytest.approx(judge.solution.opt_val, rel=2e-5, abs=2e-5)
    if problem.status == "optimal" and problem.constraints:
        assert lagrangian_bound(problem) == pytest.approx(judge.solution.opt_val, rel=1e-4, abs=1e-4)
