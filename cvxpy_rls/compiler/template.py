"""A problem compiled once for all values of its Parameters.

The graphs and presolve's way back read the Parameters through live maps. A tape holds plain numbers, so a new value
makes a new tape, which shares with the last one every stage, link and offset that the value does not reach.
"""

from collections.abc import Set
from typing import Any, NamedTuple

import numpy as np

from cvxpy_rls.arrays import Array, compact
from cvxpy_rls.compiler.affine import Affine
from cvxpy_rls.compiler.data import Matrices
from cvxpy_rls.compiler.forms.linker import Wiring
from cvxpy_rls.compiler.forms.penalised import Penalised, Plan
from cvxpy_rls.compiler.model import build_model
from cvxpy_rls.compiler.multiplied_out import Expanded, Expander
from cvxpy_rls.compiler.parameters import Outdated, Parameters, Varying
from cvxpy_rls.compiler.presolve.reduce import presolve
from cvxpy_rls.oracles.program import cone_of
from cvxpy_rls.oracles.tape import Layer, Node, Product, Role, Tape
from cvxpy_rls.runtime.stopwatch import stage


class Template:
    """Making or refreshing one may raise `Outdated`, after which it is of no use."""

    def __init__(
        self, problem: Any, matrices: Matrices, parameters: Parameters, changing: Set[int], fom: str | None
    ) -> None:
        """`parameters` is new, and `changing` has the ids of those that it must follow. No `fom` means no presolve."""
        self._parameters = parameters
        self.model = build_model(problem, matrices, parameters)
        parameters.require_free(changing)
        with stage("presolve"):
            self.presolved = None if fom is None else presolve(self.model, fom)
        models = [self.model, self.presolved.reduced] if self.presolved else [self.model]
        self._forms = [_LiveForm(Plan(model), parameters) for model in models]
        parameters.close()
        for form in self._forms:
            form.build(parameters.numbers)

    @property
    def written(self) -> Penalised:
        return self._forms[0].form

    @property
    def form(self) -> Penalised:
        """What is solved."""
        return self._forms[-1].form

    def refresh(self, changed: Set[int]) -> None:
        """Given the ids of the Parameters whose values may have changed."""
        is_new = self._parameters.update(changed)
        for form in self._forms:
            form.refresh(self._parameters.numbers, is_new)


class _Pattern(NamedTuple):
    """Of a layer, while the same coefficients are zero."""

    rows: Array  # of its function's triplets
    wiring: Wiring
    constant_rows: Array


class _LiveForm:
    def __init__(self, plan: Plan, parameters: Parameters) -> None:
        self._plan, self._linker = plan, plan.linker
        expander = Expander(plan.graph, parameters)
        # By the number of the layer, and by the role of the rows that may be bounds: those that read Parameters.
        self._layers = _expanded(expander, dict(enumerate(plan.arguments)))
        self._rows = _expanded(expander, plan.box_rows)
        self._matrices = {
            index: matrix for index, matrix in plan.linker.matrices.items() if isinstance(matrix, Varying)
        }
        self._patterns: dict[int, _Pattern] = {}

    def build(self, numbers: Array) -> None:
        plan = self._plan
        for index, function in self._layers.items():
            plan.arguments[index] = function.at(numbers)
            self._wiring(index, plan.arguments[index])
        tape = self._linker.tape(plan.arguments)
        rows = plan.box_rows | {role: function.at(numbers) for role, function in self._rows.items()}
        terms = {role: plan.lone_terms(function) for role, function in rows.items()}
        boxes = {role: plan.box(role, each) for role, each in terms.items()}
        self._lone_terms = {role: terms[role] for role in self._rows}
        self._finish(list(tape.stages), tape.outputs, boxes, _is_constant(plan.arguments[-1]), numbers)
        plan.arguments, plan.box_rows = [], {}  # they may be large

    def refresh(self, numbers: Array, is_new: Array) -> None:
        program = self.form.program
        stages, outputs = list(program.tape.stages), program.tape.outputs
        is_constant = program.constant_objective
        for index, function in self._layers.items():
            if function.coefficients.reads(is_new):
                argument = function.at(numbers)
                wiring = self._wiring(index, argument)
                if index < len(stages):
                    stages[index] = self._linker.stage(index, wiring, argument)
                else:
                    outputs, is_constant = wiring.layer(argument), _is_constant(argument)
            elif function.constants.reads(is_new):
                offset = compact(function.constants.at(numbers))
                if index < len(stages):
                    stages[index] = stages[index].replaced(layer=stages[index].layer.replaced(offset=offset))
                else:
                    outputs = outputs.replaced(offset=offset)
        boxes = {Role.CONSTRAINT: program.bounds, Role.DOMAIN: program.domain}
        for role, function in self._rows.items():
            terms = self._lone_terms[role]
            if function.coefficients.reads(is_new):
                self._lone_terms[role] = terms = self._plan.lone_terms(function.at(numbers))
            elif len(terms.values) and function.constants.reads(is_new):
                terms = Affine(terms.rows, terms.columns, terms.values, function.constants.at(numbers))
            else:
                continue
            boxes[role] = self._plan.box(role, terms)
        self._finish(stages, outputs, boxes, is_constant, numbers)

    def _wiring(self, index: int, argument: Affine) -> Wiring:
        if index not in self._patterns or self._patterns[index].rows is not argument.rows:
            constant_rows = np.flatnonzero(argument.lengths() == 0)
            self._patterns[index] = _Pattern(argument.rows, self._linker.wiring(argument), constant_rows)
        return self._patterns[index].wiring

    def _finish(
        self, stages: list[Node | Product], outputs: Layer, boxes: dict[Role, Any], is_constant: bool, numbers: Array
    ) -> None:
        for index, matrix in self._matrices.items():
            if getattr(stages[index], "map", None) is not matrix.current:
                stages[index] = stages[index].replaced(map=matrix.current)
        tape = Tape(self._linker.variables, stages, outputs)
        for index, (_, _, rows) in self._patterns.items():
            if len(rows) and index in tape.nodes and _fails(tape.nodes[index], rows):
                raise Outdated
        self.form = self._plan.form(tape, boxes, is_constant, numbers)


def _expanded(expander: Expander, functions: dict[Any, Affine]) -> dict[Any, Expanded]:
    return {key: each for key, function in functions.items() if (each := expander.expand(function)) is not None}


def _is_constant(outputs: Affine) -> bool:
    """Whether the objective is."""
    return bool(outputs.rows.all())


def _fails(node: Node, rows: Array) -> bool:
    """Whether a row with no variable is violated. Only the walk and presolve can tell that from rounding."""
    if node.role is Role.ATOM or node.width > 1:
        return False
    constants = node.layer.constants[rows]
    return bool((cone_of(node).support(constants[None])[0] > 0).any())
