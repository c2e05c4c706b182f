"""One solve from start to finish, and what it keeps for the next solve of the same problem."""

import math
import time
from collections.abc import Callable
from typing import Any

import cvxpy.settings as names
import numpy as np
from cvxpy import Maximize
from cvxpy.reductions.solution import Solution

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.rule import Smoothing
from cvxpy_rls.compiler.data import Matrices
from cvxpy_rls.compiler.forms.penalised import Penalised, PenalisedMultipliers
from cvxpy_rls.compiler.model import Model
from cvxpy_rls.compiler.rules.constraints import Multipliers
from cvxpy_rls.engine.active_set import Kept
from cvxpy_rls.engine.algorithm import Memory
from cvxpy_rls.engine.claims.termination import LIMITS
from cvxpy_rls.engine.driver import Driver, Result
from cvxpy_rls.engine.settings import Settings
from cvxpy_rls.engine.solve import solve_smoothed
from cvxpy_rls.interface.compiling import Compiled, Compiler
from cvxpy_rls.interface.explaining import ExplainingDriver
from cvxpy_rls.interface.path import Path
from cvxpy_rls.interface.rewriting import Rewritten
from cvxpy_rls.interface.threads import share_cores
from cvxpy_rls.interface.unfinished import ended_by
from cvxpy_rls.interface.values import NoMultipliers, dual_values, read_start, variable_values
from cvxpy_rls.interface.warm import Snapshot
from cvxpy_rls.interface.written import WrittenModel
from cvxpy_rls.oracles.program import Program
from cvxpy_rls.oracles.rows.sampler import stand_in
from cvxpy_rls.oracles.scales.calibration import calibrate, is_alike
from cvxpy_rls.oracles.scales.drift import has_shrunk_row
from cvxpy_rls.oracles.smoothed import SmoothedOracle
from cvxpy_rls.oracles.tape import Role
from cvxpy_rls.protocol import Duals
from cvxpy_rls.runtime.stopwatch import stage
from cvxpy_rls.runtime.waiting import within

# glibc hands freed arrays back to the system, and pays page faults to get them again, unless it has once freed a larger
# one. That halves the speed of elementwise work on tall data. This is the largest size that it takes as a hint.
ALLOCATOR_HINT = 30_000_000

# With no more kinks and rows than this, a point that is optimal to the usual eps shows which are active.
FEW_KINKS = 300
CROWDED = 5  # rows for each variable

# Among a solution's attributes until the solver takes it out: the written model, its multipliers and its values.
OPTIMUM = "rls_optimum"


class Session:
    def __init__(self) -> None:
        self.rewritten: Rewritten | None = None  # a complex or geometric program's form
        self.needs_active_set = False  # as derivatives do
        self._compiler = Compiler()
        self._calibrated: Snapshot | None = None
        self._written: WrittenModel | None = None
        self._memory: Memory | None = None
        self._solved: Program | None = None  # the last solve's, if that found an optimum
        self._kept = Kept()
        self._path = Path()

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled or copied problem starts afresh: all of this is derived, and some of it is large."""
        return Session, ()

    @property
    def matrices(self) -> Matrices:
        return self._compiler.matrices

    def solve(
        self, problem: Any, settings: Settings, warm_start: bool, began: float, seconds_left: Callable[[], float]
    ) -> Solution:
        np.empty(ALLOCATOR_HINT, dtype=np.uint8)
        fom = settings.fom if settings.presolve else None
        with within(seconds_left):
            compiled = self._compiler.compile(problem, fom)
        driver = ExplainingDriver(settings, began, _describe(compiled, settings) if settings.verbose else {})
        solution = self._run(problem, compiled, driver, warm_start, began, seconds_left)
        if compiled.template is None or _is_final(solution):
            return solution
        # Presolve can do more with the numbers, and a problem that is solved again must fare no worse than a fresh one.
        self._compiler.drop_template()
        self._memory = self._solved = None
        with within(seconds_left):
            compiled = self._compiler.compile(problem, fom)
        return self._run(problem, compiled, driver, False, began, seconds_left)

    def _run(
        self,
        problem: Any,
        compiled: Compiled,
        driver: ExplainingDriver,
        warm_start: bool,
        began: float,
        seconds_left: Callable[[], float],
    ) -> Solution:
        form, written, settings = compiled.form, compiled.written, driver.settings
        driver.subject = problem, compiled, self.rewritten, self._multipliers
        form.program.tape.sweeps = written.program.tape.sweeps = 0
        size = written.program.tape.variables
        with share_cores(form.program.tape):
            x = read_start(compiled.model, written.positions, size) if warm_start else np.zeros(size)
            with within(seconds_left):
                x = compiled.presolved.start(x) if compiled.presolved else x
                oracle, memory = self._oracle(compiled, settings.feasible)
            setup = time.perf_counter() - began
            if settings.fom == "quasi_newton":
                result = self._solve_smoothed(compiled.snapshot, oracle, x, driver, memory)
                return _solution(problem, compiled, result, self._multipliers(compiled, result), setup)
            from cvxpy_rls.interface.paper import solve_paper

            result, multipliers = solve_paper(compiled.solved, form, oracle, x, driver)
            return _solution(problem, compiled, result, _as_written(compiled, result, multipliers), setup)

    def _solve_smoothed(
        self, snapshot: Snapshot, oracle: SmoothedOracle, x: Array, driver: Driver, memory: Memory | None
    ) -> Result:
        solved, self._solved = self._solved, None
        if solved is None or oracle.program.layout != solved.layout:
            self._kept, self._path = Kept(), Path()
        kept = None if solved is None else self._kept
        # Only the level-set method gains by a nearer start. The others go by the rows on which the last solution lay.
        follows_path = self._kept.budget in (None, 0)
        if follows_path and memory is not None and memory.algorithm == "level_set":
            x = self._path.predict(snapshot, x)
        solve = solve_smoothed
        if self.needs_active_set and _has_many_kinks(oracle.program):
            from cvxpy_rls.engine.closely import solve_closely

            solve = solve_closely
        result, self._memory = solve(oracle, oracle.auditor.start(x), driver, memory, kept)
        if result.status.startswith("optimal") and isinstance(result.answer.multipliers, Duals):
            self._solved, self._kept.multipliers = oracle.program, result.answer.multipliers
            if follows_path:
                self._path.add(snapshot, result.answer.check.x)
        return result

    def _multipliers(self, compiled: Compiled, result: Result) -> Multipliers:
        """Of the model as it was written."""
        duals = result.answer.multipliers
        if not isinstance(duals, Duals):
            return _as_written(compiled, result, None)
        if self._written is None:
            return PenalisedMultipliers(compiled.form, duals)
        return self._written.restored(duals, _objective_weight(result))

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
            return SmoothedOracle(program, calibrate(stand_in(program)), written), None
        calibration = earlier.calibration
        is_near = self._calibrated is not None and snapshot.near(self._calibrated)
        if not is_near or has_shrunk_row(program, earlier.program, calibration):
            self._calibrated, calibration = snapshot, calibrate(stand_in(program))
        elif written is not None and last_written is not None:
            written.resume(last_written)
        oracle = SmoothedOracle(program, calibration, written, earlier.auditor)
        if calibration is not earlier.calibration and not is_alike(calibration, earlier.calibration):
            return oracle, None
        oracle.resume(earlier)
        return oracle, memory


def _is_final(solution: Solution) -> bool:
    """Whether the solve has a verdict, or was ended by the user."""
    has_verdict = solution.status in (names.OPTIMAL, names.INFEASIBLE, names.UNBOUNDED)
    return has_verdict or any(ended_by(solution, limit) for limit in LIMITS)


def _has_many_kinks(program: Program) -> bool:
    """Rows show plainly whether they are active, unless they crowd. Under a spectral atom, further steps are dear."""
    tape = program.tape
    nodes = [node for node in tape.nodes.values() if node.rule.smoothing is Smoothing.CENTRED]
    atoms = [node for node in nodes if node.role is Role.ATOM]
    if any(node.rule.footprint(node.width).is_spectral for node in atoms):
        return False
    is_crowded = sum(node.layer.size for node in nodes) > FEW_KINKS + CROWDED * tape.variables
    return is_crowded or sum(node.layer.size for node in atoms) > FEW_KINKS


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
    attributes[OPTIMUM] = compiled.model, multipliers or NoMultipliers(), values
    return Solution(result.status, sign * check.objective, values, duals, attributes)
