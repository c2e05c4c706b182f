"""One solve from start to finish, and what it keeps for the next solve of the same problem."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import cvxpy.settings as names
import numpy as np
from cvxpy import Maximize
from cvxpy.reductions.solution import Solution

from cvxpy_rls.backoff import Backoff
from cvxpy_rls.compiler.data import Matrices
from cvxpy_rls.compiler.forms.penalised import Penalised, PenalisedMultipliers, penalise
from cvxpy_rls.compiler.model import Model, build_model
from cvxpy_rls.compiler.parameters import Outdated
from cvxpy_rls.compiler.presolve.reduce import presolve
from cvxpy_rls.compiler.presolve.way_back import Presolved
from cvxpy_rls.compiler.rules.constraints import Multipliers
from cvxpy_rls.compiler.template import Template
from cvxpy_rls.engine.active_set import Kept
from cvxpy_rls.engine.algorithm import Memory
from cvxpy_rls.engine.driver import Driver, Result
from cvxpy_rls.engine.settings import Settings
from cvxpy_rls.engine.solve import solve_smoothed
from cvxpy_rls.interface.rewriting import Rewritten
from cvxpy_rls.interface.threads import share_cores
from cvxpy_rls.interface.values import NoMultipliers, dual_values, read_start, variable_values
from cvxpy_rls.interface.warm import Snapshot
from cvxpy_rls.interface.written import WrittenModel
from cvxpy_rls.oracles.program import Program
from cvxpy_rls.oracles.scales.calibration import calibrate, is_alike
from cvxpy_rls.oracles.scales.drift import has_shrunk_row
from cvxpy_rls.oracles.sharded.matrix import Sharded
from cvxpy_rls.oracles.smoothed import SmoothedOracle
from cvxpy_rls.protocol import Duals
from cvxpy_rls.runtime.stopwatch import stage
from cvxpy_rls.runtime.waiting import within

# glibc hands freed arrays back to the system, and pays page faults to get them again, unless it has once freed a larger
# one. That halves the speed of elementwise work on tall data. This is the largest size that it takes as a hint.
ALLOCATOR_HINT = 30_000_000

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
    template: Template | None = None  # from which all that came, and which has since changed it in place

    @property
    def solved(self) -> Model:
        return self.presolved.reduced if self.presolved else self.model


class Session:
    def __init__(self) -> None:
        self.rewritten: Rewritten | None = None  # a complex or geometric program's form
        self._matrices = Matrices()
        self._compiled: Compiled | None = None
        self._templates = Backoff()
        self._calibrated: Snapshot | None = None
        self._written: WrittenModel | None = None
        self._memory: Memory | None = None
        self._solved: Program | None = None  # the last solve's, if that found an optimum
        self._kept = Kept()

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled or copied problem starts afresh: all of this is derived, and some of it is large."""
        return Session, ()

    def solve(
        self, problem: Any, settings: Settings, warm_start: bool, began: float, seconds_left: Callable[[], float]
    ) -> Solution:
        np.empty(ALLOCATOR_HINT, dtype=np.uint8)
        with within(seconds_left):
            compiled = self._compile(problem, settings.fom if settings.presolve else None)
        with share_cores(compiled.form.program.tape):
            return self._run(problem, compiled, settings, warm_start, began, seconds_left)

    def _run(
        self,
        problem: Any,
        compiled: Compiled,
        settings: Settings,
        warm_start: bool,
        began: float,
        seconds_left: Callable[[], float],
    ) -> Solution:
        form, written = compiled.form, compiled.written
        form.program.tape.sweeps = written.program.tape.sweeps = 0
        size = written.program.tape.variables
        x = read_start(compiled.model, written.positions, size) if warm_start else np.zeros(size)
        with within(seconds_left):
            x = compiled.presolved.start(x) if compiled.presolved else x
            oracle, memory = self._oracle(compiled, settings.feasible)
        setup = time.perf_counter() - began
        driver = Driver(settings, began, _describe(compiled, settings) if settings.verbose else {})
        if settings.fom != "quasi_newton":
            from cvxpy_rls.interface.paper import solve_paper

            result, multipliers = solve_paper(compiled.solved, form, oracle, x, driver)
            return _solution(problem, compiled, result, _as_written(compiled, result, multipliers), setup)
        if self._solved is None or form.program.layout != self._solved.layout:
            self._kept = Kept()
        kept = self._kept if self._solved is not None else None
        result, self._memory = solve_smoothed(oracle, oracle.auditor.start(x), driver, memory, kept)
        duals = result.answer.multipliers
        is_solved = result.status.startswith("optimal") and isinstance(duals, Duals)
        self._solved = form.program if is_solved else None
        self._kept.multipliers = duals if isinstance(duals, Duals) else None
        if not isinstance(duals, Duals):
            multipliers = _as_written(compiled, result, None)
        elif self._written is None:
            multipliers = PenalisedMultipliers(form, duals)
        else:
            multipliers = self._written.restored(duals, _objective_weight(result))
        return _solution(problem, compiled, result, multipliers, setup)

    def _compile(self, problem: Any, fom: str | None) -> Compiled:
        """A first solve takes the Parameters for numbers. Once they change, a template is worth its cost."""
        last, self._compiled = self._compiled, None
        snapshot = Snapshot.of(problem, last.snapshot if last else None)
        last = last if last is not None and last.presolved_for == fom else None
        changed = snapshot.changed_since(last.snapshot) if last else None
        if last is not None and changed is not None:
            self._compiled = self._follow(problem, snapshot, last, changed) if changed else last
        self._compiled = self._compiled or self._compile_numbers(problem, snapshot, fom, last)
        return self._compiled

    def _compile_numbers(self, problem: Any, snapshot: Snapshot, fom: str | None, last: Compiled | None) -> Compiled:
        self._matrices = Matrices(self._matrices)
        model = build_model(problem, self._matrices)
        presolved = _presolve(snapshot, fom, last, model)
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
                template = self._new_template(problem, snapshot, last, changed)
            else:
                return None
        except Outdated:
            self._templates.failed()
            return None
        return Compiled(snapshot, fom, template.model, template.written, template.presolved, template.form, template)

    def _new_template(self, problem: Any, snapshot: Snapshot, last: Compiled, changed: set[int]) -> Template:
        self._matrices = Matrices(self._matrices)
        template = Template(problem, self._matrices, changed, partial(_presolve, snapshot, last.presolved_for, last))
        if template.form.program.tape.variables > MOST_GROWTH * last.form.program.tape.variables + FEW_VARIABLES:
            raise Outdated
        return template

    @stage("scales")
    def _oracle(self, compiled: Compiled, feasible: bool) -> tuple[SmoothedOracle, Memory | None]:
        program, snapshot, presolved = compiled.form.program, compiled.snapshot, compiled.presolved
        last_written = self._written
        written = WrittenModel(presolved, compiled.form, compiled.written.program, feasible) if presolved else None
        self._written = written
        memory, self._memory = self._memory, None
        earlier: object = None if memory is None else memory.problem
        if not isinstance(earlier, SmoothedOracle) or program.layout != earlier.program.layout:
            self._calibrated = snapshot
            return SmoothedOracle(program, calibrate(program), written), None
        calibration = earlier.calibration
        is_near = self._calibrated is not None and snapshot.near(self._calibrated)
        if not is_near or has_shrunk_row(program, earlier.program, calibration):
            self._calibrated, calibration = snapshot, calibrate(program)
        elif written is not None and last_written is not None:
            written.resume(last_written)
        oracle = SmoothedOracle(program, calibration, written, earlier.auditor)
        if calibration is not earlier.calibration and not is_alike(calibration, earlier.calibration):
            return oracle, None
        oracle.resume(earlier)
        return oracle, memory


@stage("presolve")
def _presolve(snapshot: Snapshot, fom: str | None, last: Compiled | None, model: Model) -> Presolved | None:
    # What had nothing to remove has nothing now, unless a sign has changed. Looking would slow a quick re-solve.
    is_bare = last is not None and last.presolved is None and snapshot.same_signs(last.snapshot)
    return None if fom is None or is_bare else presolve(model, fom)


def _describe(compiled: Compiled, settings: Settings) -> dict[str, str]:
    def sizes(model: Model, form: Penalised, link: str) -> str:
        rows = sum(constraint.argument.size for constraint in model.constraints)
        return f"{form.program.tape.variables} variables{link}{rows} constraint rows"

    entries = sum(matrix.entries for matrix in set(compiled.written.program.tape.maps))
    done = "nothing to remove" if settings.presolve else "off"
    if compiled.presolved:
        done = f"{compiled.presolved.summary}; {sizes(compiled.solved, compiled.form, ' and ')} are left"
    return {"problem": f"{sizes(compiled.model, compiled.written, ', ')}, {entries} data entries", "presolve": done}


def _objective_weight(result: Result) -> float:
    return 0.0 if result.status.startswith("infeasible") else 1.0


def _as_written(compiled: Compiled, result: Result, multipliers: Multipliers | None) -> Multipliers:
    multipliers = multipliers or NoMultipliers()
    return compiled.presolved.multipliers(multipliers, _objective_weight(result)) if compiled.presolved else multipliers


def _solution(problem: Any, compiled: Compiled, result: Result, multipliers: Multipliers, setup: float) -> Solution:
    """Given the multipliers of the model as it was written."""
    sign = -1.0 if isinstance(problem.objective, Maximize) else 1.0
    attributes = {names.SETUP_TIME: setup, names.NUM_ITERS: result.iterations, names.EXTRA_STATS: result.stats}
    if result.status.startswith("unbounded"):
        return Solution(result.status, -sign * math.inf, {}, {}, attributes)
    infeasible, check = result.status.startswith("infeasible"), result.answer.check
    duals = dual_values(compiled.model, multipliers)
    if infeasible:
        return Solution(result.status, sign * math.inf, {}, duals, attributes)
    x = check.x if check.written is None else check.written
    values = variable_values(compiled.model, compiled.written.positions, x)
    return Solution(result.status, sign * check.objective, values, duals, attributes)
