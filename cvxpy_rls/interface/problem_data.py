"""What `get_problem_data` returns for RLS, which has no cone matrices."""

from typing import Any

from cvxpy.error import SolverError


class NoConeData(SolverError, KeyError):
    """A KeyError too, for code that tries a key to see whether it is there."""

    __str__ = Exception.__str__


class ProblemData(dict[str, Any]):
    def __missing__(self, key: str) -> Any:
        raise NoConeData(
            f"RLS's problem data has no {key!r}. RLS works on the model's own functions, and never writes it as cone "
            'matrices. For derivatives, call problem.solve(solver="RLS", requires_grad=True) and then '
            "problem.backward() or problem.derivative(): the manual's page on derivatives makes a PyTorch function of "
            'that, in place of cvxpylayers. For the matrices, ask a cone solver: get_problem_data("CLARABEL").'
        )
