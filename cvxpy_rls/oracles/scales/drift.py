"""Whether scales that were measured for other values of the Parameters still tell each row's size."""

from cvxpy_rls.oracles.program import Program
from cvxpy_rls.oracles.scales.calibration import Calibration
from cvxpy_rls.oracles.scales.unit_length import group_norms
from cvxpy_rls.oracles.tape import Product

# A row's tolerance follows its size, so a row may shrink by no more than this factor unseen.
MOST_SHRINKING = 10.0


def has_shrunk_row(program: Program, earlier: Program, calibration: Calibration) -> bool:
    """Given an earlier program of the same layout, whose rows had not. An array's size does not show it."""
    tape = program.tape
    stages = zip(tape.stages, earlier.tape.stages, strict=True)
    has_new_product = any(isinstance(stage, Product) and stage is not before for stage, before in stages)
    for index, node in program.cones.items():
        is_same = node.layer.linear is earlier.cones[index].layer.linear and not has_new_product
        if not (is_same or node.layer.nonlinear):
            norms = group_norms(tape, node, calibration.scales.variables)
            if (MOST_SHRINKING * norms < calibration.row_norms[index]).any():
                return True
    return False
