"""The order of the reductions."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

from cvxpy_rls.compiler.graph import Application, Source
from cvxpy_rls.compiler.model import Model
from cvxpy_rls.compiler.presolve.miniature import KEPT, TALL, miniature
from cvxpy_rls.compiler.presolve.reductions import (
    compositions,
    constants,
    exponentials,
    hinges,
    lifts,
    rows,
    running_sums,
    special_cones,
)
from cvxpy_rls.compiler.presolve.reductions.blocks import write_out_thin_columns
from cvxpy_rls.compiler.presolve.reductions.epigraphs import remove_epigraphs
from cvxpy_rls.compiler.presolve.reductions.equalities import remove_defined
from cvxpy_rls.compiler.presolve.reductions.huber import remove_huber_variables
from cvxpy_rls.compiler.presolve.reductions.limits import split_limits
from cvxpy_rls.compiler.presolve.reductions.nests import merge_nested
from cvxpy_rls.compiler.presolve.reductions.shared_scale import merge_cones
from cvxpy_rls.compiler.presolve.reductions.splits import join_splits
from cvxpy_rls.compiler.presolve.table.flat import Flat
from cvxpy_rls.compiler.presolve.table.layout import flatten
from cvxpy_rls.compiler.presolve.table.shapes import NORM
from cvxpy_rls.compiler.presolve.way_back import Presolved
from cvxpy_rls.runtime.waiting import checkpoint

# Changes the table if it can, and says whether it did.
Reduction: TypeAlias = Callable[[Flat], bool]

# The reductions of a stage take turns until none applies. Each costs a scan, so a cap on turns keeps the time linear.
Stages: TypeAlias = tuple[tuple[Reduction, ...], ...]
MOST_TURNS = 8

# From this many rows of data, a few of these are left in. They would save a step little, and the way back takes as long
# as ten passes.
TALL_DATA = 100_000
_SLIGHT = {"fixed variables", "repeated rows"}

_REMOVALS = (
    rows.drop_constant_rows,
    rows.merge_repeated_rows,
    constants.remove_fixed,
    constants.fold_constant_atoms,
    special_cones.make_logarithms,
    special_cones.make_entropies,
    special_cones.make_squares,
    special_cones.make_norms,
    split_limits,
    remove_defined,
    remove_epigraphs,
    join_splits,
    exponentials.invert_logarithms,
    exponentials.make_log_sums,
    merge_nested,
)
_HINGES = hinges.peel_floors, hinges.make_hinges
_ATOMS = (
    compositions.drop_outer_hinges,
    remove_huber_variables,
    compositions.drop_inner_hinges,
    compositions.drop_inner_sizes,
)

# The paper's methods gain nothing from more rows or variables.
_FOR_DEFAULT: Stages = (
    (running_sums.lift_products, running_sums.lift_rows, write_out_thin_columns),
    (*_REMOVALS, merge_cones),
    _HINGES,
    _ATOMS,
    (lifts.lift_wide, lifts.lift_deep),
)


def presolve(model: Model, fom: str) -> Presolved | None:
    """None if there is nothing to gain."""
    if fom == "quasi_newton":
        return _run(model, _FOR_DEFAULT)
    presolved = _run(model, ((write_out_thin_columns,), _REMOVALS, _HINGES, _ATOMS))
    if fom == "prox_linear" and presolved is not None and _has_kink(presolved.reduced):
        return _run(model, ((split_limits,),))
    return presolved


def _has_kink(model: Model) -> bool:
    """A Euclidean norm is either a ball to project on, or was a kink in the written model too."""
    return any(isinstance(each, Application) and each.rule.kinked and each.rule != NORM for each in model.graph.sources)


def _run(model: Model, stages: Stages) -> Presolved | None:
    if (small := miniature(model)) is not None and not _promises(flatten(small)[0], stages, _is_tall_data(model)):
        return None
    flat, slots = flatten(model)
    return Presolved(model, slots, flat) if any(list(_reduce(flat, stages))) else None


def _is_tall_data(model: Model) -> bool:
    variables = sum(source.size for source in model.graph.sources if type(source) is Source)
    return variables < TALL and model.graph.columns >= TALL_DATA


def _promises(small: Flat, stages: Stages, is_tall_data: bool) -> bool:
    """Whether a miniature shows enough to gain. Its tall arrays count as `KEPT` entries, which are not few."""
    for is_changed in _reduce(small, stages):
        is_slight = small.report.keys() <= _SLIGHT and small.report.total() < KEPT / 2
        if is_changed and not (is_slight and is_tall_data and stages is _FOR_DEFAULT):
            return True
    return False


def _reduce(flat: Flat, stages: Stages) -> Iterator[bool]:
    """After each change: whether the changes so far are worth the way back."""
    for stage in stages:
        idle = 0  # reductions in a row that have found nothing in the table as it is
        for reduction in stage * MOST_TURNS:
            if idle == len(stage):
                break
            checkpoint()
            idle += 1
            if reduction(flat):
                idle = 0
                flat.drop_unread()
                yield bool(flat.report)
