"""One run of a loop that is watched through its products: its state, and all that is written to its record."""

import math

from ....conditioning.arrays import Array
from ....conditioning.precision import Precision
from ....conditioning.space import Space
from ....recording.callsite import calling_solver
from ....records.catalogue import SOLVERS, Stopping
from ..arrays.batches import Member
from ..runs import Runs
from ..vector_run import VectorRun
from .followers.cg_directions import Directions
from .followers.long_lanczos import LongLanczos
from .followers.preconditioned import PreconditionedLanczos, RightArnoldi
from .followers.projections import Projections
from .held_products import HeldProducts
from .missed_products import MissedProducts
from .products import Follower, Method, Product, are_units
from .states import TRANSITIONS, Event, State

# The recurrence of a matrix function is left out: it is a plain loop, whose basis matters as a user's own does.
_HOSTS = {name for name, solver in SOLVERS.items() if solver.stopping is not Stopping.UPDATE}


class OperatorRun:
    """Carries out what `ProductChain` decides. The *host* is the SciPy solver that applies the operator, if any.

    Steps are recorded by the cycle's follower as soon as they are seen, so that ``on_step`` can stop the loop in
    time. A later product may then show that a step was misread. The last four methods are the only ones here or in
    the chain that change a step once it is recorded.
    """

    def __init__(
        self,
        runs: Runs,
        space: Space,
        method: str,
        length: int | None,
        dtype: str,
        member: Member,
        *,
        solver: str | None,
        preconditioned: bool,
        cg: bool,
    ) -> None:
        """``solver`` is the name that a callback gave. A host whose products show every step takes precedence."""
        self._runs, self._preconditioned = runs, preconditioned
        self.space, self.length, self.is_cg = space, length, cg
        self.host = calling_solver(_HOSTS)
        self.products_show = "every step" if self.host is None else SOLVERS[self.host].products_show
        solver = self.host if self.host and self.products_show == "every step" else solver
        self.recorder = runs.open(
            self, "lanczos" if cg else method, length, dtype, solver, member, cg or preconditioned
        )
        self.held, self.missed = HeldProducts(space), MissedProducts()
        self.restarts = runs.restarts  # the calls of monitor.restart() that have been acted on
        self.has_linked = False  # in any cycle
        self.state = State.NO_CYCLE
        self.first: Product | None = None  # of the cycle; kept only until the second is linked
        self.last_input: Array | None = None  # of the latest step
        self._follower: Follower | None = None
        self._vector_run: VectorRun | None = None
        if self.products_show == "nothing":
            self.abandon(f"The products of {self.host} do not show its basis")

    @property
    def precision(self) -> Precision:
        return self.recorder.record.precision

    def close(self) -> None:
        self._runs.close(self.recorder)

    # One method for each event of states.py.

    def begin_cycle(self, first: Product, method: Method) -> None:
        self._advance(Event.BEGIN_CYCLE)
        self.missed.begin_cycle()
        self.held.products.clear()
        self.first, self.last_input = first.kept(), first.x
        cg = method is Method.CG
        basis_is_hidden = method is Method.RIGHT or (cg and first.image is not None)
        follow = self._preconditioned_follower if basis_is_hidden else self._plain_follower
        self._follower = Directions(self.space, self.recorder, first, follow) if cg else follow(first)

    def link(self, product: Product) -> bool:
        """Record the product if it is the next step of the cycle, and say whether it was."""
        if self._follower is None or not self._follower.extend(product, adjacent=not self.held.products):
            return False
        if self.state is State.FIRST_PRODUCT:  # the second product confirms the first
            self._advance(Event.LINK)
            self.missed.link()
            self.first, self.has_linked = None, True
        self.missed.link()
        self.held.clear()
        self.last_input = product.x
        return True

    def restart(self) -> None:
        self._advance(Event.RESTART)
        self.restarts = self._runs.restarts
        self._follower = self.first = self.last_input = None
        self.held.products.clear()

    def abandon(self, cause: str) -> None:
        self._advance(Event.ABANDON)
        self.recorder.record.unmonitored = f"{cause}. {self._advice()}"

    def _advance(self, event: Event) -> None:
        self.state = TRANSITIONS[self.state][event]

    def _preconditioned_follower(self, first: Product) -> Follower:
        kind = PreconditionedLanczos if self.recorder.record.method == "lanczos" else RightArnoldi
        return kind(self.space, self.recorder, first)

    def _plain_follower(self, first: Product) -> Follower:
        space, recorder, exact = self.space, self.recorder, self.products_show == "the first cycle"
        guided = self._runs.declared is not None and self._runs.declared.guided
        if not exact and not guided and LongLanczos.suits(space, recorder, first):
            return LongLanczos(recorder, first, implied=self.is_cg)
        if self._vector_run is None:
            self._vector_run = VectorRun(self._runs, space, recorder, len(first.x), from_operator=True)
        return Projections(self._vector_run, space, recorder, first, exact=exact, implied=self.is_cg)

    # What the steps so far show.

    def has_only_a_preamble(self) -> bool:
        """Whether the only product so far was of x0 or of an unscaled start vector, and so was no step."""
        if self.first is None or self.has_linked or self.recorder.count != 1:
            return False
        return not are_units(self.space.norms(self.space.held(self.first.x)), self.precision)

    def broke_down(self) -> bool:
        """Whether the latest step was ill-conditioned or not finite, so that the next input need not follow from it."""
        count, record = self.recorder.count, self.recorder.record
        return count > 0 and not record.value(count - 1, "csc_theta") < record.precision.ill_conditioned

    def report_missed(self, advice: str | None = None) -> None:
        """Say in the record how many products were missed, or withdraw that if they are no longer too many."""
        recorder, missed = self.recorder, self.missed
        if self.state is State.ABANDONED or recorder.fault is not None:
            return  # the record already gives a better reason
        any_missed = missed.gap or missed.missed
        recorder.record.unmonitored = missed.message(recorder.count, self._advice(advice)) if any_missed else None

    def _advice(self, given: str | None = None) -> str:
        if self.host is not None:
            return f"Use monitor.solver({self.host}) instead of monitor.operator."
        if given:
            return given
        if self._preconditioned:
            return "Check that M is the loop's own preconditioner, or call monitor.observe in the loop."
        return (
            "The vector must be the operator's first array argument. If the loop has a preconditioner, pass it as M=; "
            "or else call monitor.observe in the loop."
        )

    # Changes to steps that are already recorded.

    def discard_if_unconfirmed(self) -> None:
        """Drop the whole run if it holds no more than the one step taken on trust, which has proved to be none."""
        if self.recorder.count <= 1 and not self.has_linked:
            self.recorder.discard()
            self.close()

    def reinterpret_as_cg(self) -> None:
        """Turn a Lanczos run of one step into a linear solve, once the second input proves a search direction.

        The step is removed, and CG's follower records it again. The run is kept because that step is the same in
        both methods and ``on_step`` has already been told of it.
        """
        recorder, record = self.recorder, self.recorder.record
        recorder.truncate(0)
        record.purpose, self.is_cg, self._vector_run = "linear", True, None
        recorder.describe(record.size, record.dtype)  # a linear solve has other thresholds

    def erase_step_after_restart(self) -> None:
        """Blank the latest step, which was measured against a basis that ARPACK had already replaced.

        After an implicit restart ARPACK goes on from the same residual, so the restart shows one step late.
        """
        for name in ("csc_theta", "condition", "alpha", "beta"):
            self.recorder.amend(name, math.nan)
        self.recorder.record.hessenberg.pop(self.recorder.count - 1, None)

    def add_residual(self, residual: float) -> None:
        """Give the latest step the residual from the solver's callback, which also proves that none was missed."""
        self.missed = MissedProducts()
        self.recorder.record.unmonitored = self.recorder.fault
        self.recorder.amend("residual", residual)
