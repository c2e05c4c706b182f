"""The driver of a CVXPY problem, which adds a diagnosis to the reason before that is logged."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from cvxpy_rls.compiler.rules.constraints import Multipliers
from cvxpy_rls.engine.claims.termination import Answer, Ending
from cvxpy_rls.engine.driver import Driver, Method, Result
from cvxpy_rls.engine.run import Run
from cvxpy_rls.interface.compiling import Compiled
from cvxpy_rls.interface.rewriting import Rewritten
from cvxpy_rls.interface.unfinished import no_stats
from cvxpy_rls.oracles.maps.external import Products
from cvxpy_rls.oracles.sharded.matrix import Sharded


class ExplainingDriver(Driver):
    # The session sets this for each model that it runs: what a `Diagnosis` reads, and how to get the multipliers.
    subject: tuple[Any, Compiled, Rewritten | None, Callable[[Compiled, Result], Multipliers]]
    _ran_off: Run

    def run(self, method: Method) -> tuple[Ending, Answer]:
        ending, answer = super().run(method)
        if ending.status.startswith("unbounded") and isinstance(method, Run):
            self._ran_off = method
        return ending, answer

    def finish(self, ending: Ending, answer: Answer) -> Result:
        if not ending.status.startswith("optimal"):
            # The solve is over, and its result is worth more than the words for it.
            with suppress(Exception, KeyboardInterrupt):
                ending = ending._replace(reason=ending.reason + self._finding(ending, answer))
        return super().finish(ending, answer)

    def _finding(self, ending: Ending, answer: Answer) -> str:
        from cvxpy_rls.interface.diagnosis import Diagnosis

        written, compiled, rewritten, multipliers = self.subject
        if self.out_of_time() and _has_slow_products(compiled):
            return ""
        diagnosis = Diagnosis(written, compiled, rewritten)
        if ending.status.startswith("infeasible"):
            certificate = multipliers(compiled, Result(ending.status, answer, 0, no_stats(ending)))
            return diagnosis.conflict(certificate, answer.check.x)
        if ending.status.startswith("unbounded"):
            problem, point, _ = self._ran_off.candidate()  # the answer may be an earlier point
            return diagnosis.runaway(problem, point.x)
        return diagnosis.violation(answer.check) if answer.check.violation > self.settings.eps else ""


def _has_slow_products(compiled: Compiled) -> bool:
    """One more with an operator or a Dask array may take any time."""
    return bool(Sharded.alive) or any(isinstance(each, Products) for each in compiled.written.program.tape.maps)
