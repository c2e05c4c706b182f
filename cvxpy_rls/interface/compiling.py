"""When a problem is compiled, and when what was compiled is only given new numbers."""

from collections import Counter
from typing import Any, NamedTuple

from cvxpy_rls.backoff import Backoff
from cvxpy_rls.compiler.data import Matrices
from cvxpy_rls.compiler.forms.penalised import Penalised, penalise
from cvxpy_rls.compiler.model import Model, build_model
from cvxpy_rls.compiler.parameters import Outdated, Parameters
from cvxpy_rls.compiler.presolve.reduce import presolve
from cvxpy_rls.compiler.presolve.way_back import Presolved
from cvxpy_rls.compiler.template import Template
from cvxpy_rls.interface.warm import Snapshot
from cvxpy_rls.oracles.sharded.matrix import Sharded
from cvxpy_rls.runtime.stopwatch import stage

# Presolve can do less where it may not read the Parameters. A template is used if it leaves at most this many times
# the variables, plus so many: below that, the steps on them cost less than compiling does.
MOST_GROWTH = 1.25
FEW_VARIABLES = 100


class Compiled(NamedTuple):
    snapshot: Snapshot
    presolved_for: str | None  # the method, unless presolve is off
    model: Model  # as it was written
    written: Penalised
    presolved: Presolved | None
    form: Penalised  # what is solved: `written`, where presolve found nothing
    template: Template | None = None  # where they come from one, the models follow its next values too

    @property
    def solved(self) -> Model:
        return self.presolved.reduced if self.presolved else self.model


class Compiler:
    """A first solve takes the Parameters for numbers. Once they change, a template is worth its cost."""

    def __init__(self) -> None:
        self.matrices = Matrices()
        self._last: Compiled | None = None
        self._templates = Backoff()
        self._sign_changes: Counter[int] = Counter()

    def compile(self, problem: Any, fom: str | None) -> Compiled:
        last, self._last = self._last, None
        snapshot = Snapshot.of(problem, last.snapshot if last else None)
        last = last if last is not None and last.presolved_for == fom else None
        changed = snapshot.changed_since(last.snapshot) if last else None
        if last is not None and changed is not None:
            self._last = self._follow(problem, snapshot, last, changed) if changed else last
        self._last = self._last or self._with_numbers(problem, snapshot, fom, last)
        return self._last

    def drop_template(self) -> None:
        """The next compilation is as the first."""
        self._last = None
        self._templates.failed()

    def _with_numbers(self, problem: Any, snapshot: Snapshot, fom: str | None, last: Compiled | None) -> Compiled:
        self.matrices = Matrices(self.matrices)
        model = build_model(problem, self.matrices)
        # What had nothing to remove has nothing now, unless a sign has changed. Looking would slow a quick re-solve.
        is_bare = last is not None and not (last.presolved or last.template) and snapshot.same_signs(last.snapshot)
        with stage("presolve"):
            presolved = None if fom is None or is_bare else presolve(model, fom)
        written = penalise(model)
        return Compiled(snapshot, fom, model, written, presolved, penalise(presolved.reduced) if presolved else written)

    def _follow(self, problem: Any, snapshot: Snapshot, last: Compiled, changed: set[int]) -> Compiled | None:
        """From a template. None if there is none that holds for these values."""
        fom, template = last.presolved_for, last.template
        try:
            if template is not None:
                template.refresh(changed)
                self._templates.succeeded()
            elif fom in (None, "quasi_newton") and not Sharded.alive and self._templates.is_due():
                template = self._new_template(problem, last, changed)
            else:
                return None
        except Outdated:
            self._templates.failed()
            return None
        return Compiled(snapshot, fom, template.model, template.written, template.presolved, template.form, template)

    def _new_template(self, problem: Any, last: Compiled, changed: set[int]) -> Template:
        self.matrices = Matrices(self.matrices)
        template = Template(problem, self.matrices, Parameters(self._sign_changes), changed, last.presolved_for)
        if template.form.program.tape.variables > MOST_GROWTH * last.form.program.tape.variables + FEW_VARIABLES:
            raise Outdated
        return template
