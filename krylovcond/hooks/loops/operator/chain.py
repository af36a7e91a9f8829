"""Find the steps of a loop from its products alone."""

import weakref
from collections import deque
from collections.abc import Callable

import numpy as np

from ....conditioning.arrays import Array
from ....conditioning.space import Space
from ....processes.basis.borrowed import TiledSpace, borrowed
from ....recording.callsite import calling_solver
from ....recording.recorder import Recorder
from ....records.catalogue import SOLVERS, Stopping
from ..arrays.batches import Member
from ..runs import Runs
from ..vector_run import VectorRun
from .followers.cg_directions import Directions
from .followers.long_lanczos import LongLanczos
from .followers.preconditioned import PreconditionedLanczos, RightArnoldi
from .followers.projections import Projections
from .missed_products import MissedProducts
from .products import IMPLIED, PARALLEL, Follower, Method, Product, are_units, cosine, method_shown, outside, repeats

# A matrix function's recurrence is a plain loop, whose basis matters as a user's own does.
_HOSTS = {name for name, solver in SOLVERS.items() if solver.stopping is not Stopping.UPDATE}


class ProductChain:
    """Links products into cycles: each input must follow from the product before it.

    Not every product is a step. Loops also compute true residuals and check Ritz vectors, so a product that
    breaks a chain is held back until a later one shows whether it began a new chain, and of which method.
    """

    def __init__(self, runs: Runs, method: str, member: Member = (), *, preconditioned: bool = False) -> None:
        self._runs, self.method, self._member, self._preconditioned = runs, method, member, preconditioned
        self.recorder: Recorder | None = None
        self._callback: weakref.ref[object] | None = None
        self._precondition: Callable[[Array], Array] | None = None
        self._held: deque[Product] = deque(maxlen=2)
        self._space, self._unread = runs.space, 0
        self._length: int | None = None

    def pair(self, callback: object, precondition: Callable[[Array], Array] | None) -> None:
        """For as long as a solver's ``callback`` lives: follow gmres on M A, or with None, record nothing."""
        self._runs.close(self.recorder)
        self._callback, self._precondition = weakref.ref(callback), precondition

    def _is_muted(self) -> bool:
        if self._callback is not None and self._callback() is None:
            self._runs.close(self.recorder)
            self._callback = self._precondition = None
        return self._callback is not None and self._precondition is None

    def confirm_step(self, residual: float) -> None:
        """The latest product was a step, after which the solver had this residual."""
        if self.recorder is not None and self._held:
            self.recorder.guard(self._begin, self._held[-1], Method.PLAIN)
        if self.recorder is not None and self.recorder.count:
            self._missed = MissedProducts()  # the callback vouches for the steps
            self.recorder.record.unmonitored = self.recorder.fault
            self.recorder.amend("residual", residual)
            self.recorder.notify()

    def product(self, product: Product, dtype: str, space: Space) -> None:
        x = product.x
        if self._is_muted():
            return
        recorder = self.recorder
        moved = len(x) != self._length or space.device != self._space.device
        if recorder is None or recorder.closed or moved or self._left_its_host():
            self._runs.close(recorder)
            self._space = space
            recorder = self._open(len(x), dtype)
        if not self._blind:
            recorder.guard(self._link, product)
        assert self.recorder is not None
        self._complain(self.recorder)  # linking may have replaced the recorder
        self._runs.ranks.notify(self.recorder)

    def unreadable(self, why: str) -> None:
        """A product whose vectors could not be read. One or two may be no part of any loop."""
        self._unread += 1
        if self._is_muted() or self._unread < 3:
            return
        if self.recorder is None or self.recorder.closed:
            self._open(None, "float64")
            self._missed.gap = self._unread - 1
        assert self.recorder is not None
        self._missed.gap += 1
        self._complain(self.recorder, why)

    def forget_a_lone_step(self) -> None:
        """For a first product that proves to have been no step."""
        if self.recorder is not None and self.recorder.count <= 1 and not self._established:
            self.recorder.discard()
            self._runs.close(self.recorder)

    def _open(self, length: int | None, dtype: str, *, cg: bool = False) -> Recorder:
        self._host = calling_solver(_HOSTS)
        entry = None if self._host is None else SOLVERS[self._host]
        self._shown = "every step" if entry is None else entry.products_show
        self._blind, self._is_cg = False, cg
        solver = self._host if self._host and self._shown == "every step" else self._precondition and "gmres"
        self.recorder = recorder = self._runs.open(
            self, "lanczos" if cg else self.method, length, dtype, solver, self._member, cg or self._preconditioned
        )
        if self._shown == "nothing":
            self._go_blind(f"The products of {self._host} do not show its basis")
        self._length, self._restarts = length, self._runs.restarts
        self._run: VectorRun | None = None
        self._follower: Follower | None = None
        self._lone: Product | None = None  # a cycle's first product, until the second shows the method
        self._last_input: Array | None = None
        self._last_check: Array | None = None
        self._repeated_gain: Array | None = None
        self._held.clear()
        self._missed, self._established = MissedProducts(), False
        return recorder

    def _left_its_host(self) -> bool:
        return self._host is not None and calling_solver((self._host,)) is None

    def _go_blind(self, cause: str) -> None:
        assert self.recorder is not None
        self._blind = True
        self.recorder.record.unmonitored = f"{cause}. Use monitor.solver({self._host}) instead of monitor.operator."

    def _complain(self, recorder: Recorder, advice: str | None = None) -> None:
        if self._blind or recorder.fault is not None:
            return
        if not self._missed.gap and not self._missed.missed:
            recorder.record.unmonitored = None
            return
        if self._host is not None:
            advice = f"Use monitor.solver({self._host}) instead of monitor.operator."
        elif self._preconditioned:
            advice = advice or "Check that M is the loop's own preconditioner, or call monitor.observe in the loop."
        advice = advice or (
            "The vector must be the operator's first array argument. If the loop has a preconditioner, pass it as M=; "
            "or else call monitor.observe in the loop."
        )
        recorder.record.unmonitored = self._missed.complaint(recorder.count, advice)

    def _link(self, product: Product) -> None:
        if self._precondition is not None:
            image = self._precondition(product.y.copy()) if product.image is None else product.image
            product = Product(product.x, image)
        if self._restarts != self._runs.restarts:
            self._restarts, self._follower, self._lone, self._last_input = self._runs.restarts, None, None, None
            self._held.clear()
        if self._follower is None and product.image is None:
            self._begin(product, Method.PLAIN)
        elif not self._shows_cg(product) and not self._extend(product):
            self._place(product.held(self._space))

    def _shows_cg(self, product: Product) -> bool:
        """Asked before the second product is linked, since a unit search direction passes for a faulty vector."""
        if self._lone is None or self._shown != "every step" or product.x.shape != self._lone.x.shape:
            return False
        assert self.recorder is not None
        space, precision, pair = self._space, self.recorder.record.precision, (self._lone.x, product.x)
        if TiledSpace.suits(space, product.x):
            earlier, x = (borrowed(list(block.T), len(block)) for block in pair)
            (overlap,), squares = TiledSpace().fused([earlier], [x])
        else:
            (overlap,), squares = space.fused([space.held(pair[0])], [space.held(pair[1])])
        if np.abs(overlap).max() <= precision.lost and are_units(np.sqrt(squares), precision):
            return False
        if method_shown(space, self._lone.held(space), space.held(product.x), precision) is not Method.CG:
            return False
        self._begin(self._lone, Method.CG)
        return self._extend(product)

    def _extend(self, product: Product) -> bool:
        if self._follower is None or not self._follower.extend(product, adjacent=not self._held):
            return False
        if self._lone is not None:
            self._missed.link()
        self._missed.link()
        self._established, self._lone, self._last_input, self._last_check = True, None, product.x, None
        self._repeated_gain = None
        self._held.clear()
        return True

    def _place(self, product: Product) -> None:
        """A product that is not the next step: a repeat, the second of a new cycle, or one to hold back."""
        recorder, space, x = self.recorder, self._space, product.x
        assert recorder is not None
        record, norms = recorder.record, space.norms(x)
        if not np.isfinite(norms).all():
            self._begin(product, Method.PLAIN)
            return
        recent = [*(held.x for held in self._held), *([] if self._last_input is None else [self._last_input])]
        if any(repeats(space, x, earlier, record.precision) for earlier in recent):
            # One input with ever new products is no repeat: the vector is another argument, or CG has diverged.
            before, self._repeated_gain = self._repeated_gain, space.norms(product.y) / norms
            if before is not None and not np.allclose(before, self._repeated_gain, record.precision.lost, 0):
                self._missed.gap += 1
            return
        for first in reversed(self._held):
            if (method := method_shown(space, first, x, record.precision)) is not None and not self._diverged(first):
                self._missed.gap = max(0, self._missed.gap - 1)
                self._begin(first, method)
                if self._extend(product):
                    return
                break
        ended = recorder.count and not record.value(recorder.count - 1, "csc_theta") < record.precision.ill_conditioned
        if self._shown == "the first cycle" and self._established and not self._held and not ended:
            # ARPACK goes on from the same residual, so the restart shows one step late.
            for name in ("csc_theta", "condition", "alpha", "beta"):
                recorder.amend(name, np.nan)
            record.hessenberg.pop(recorder.count - 1, None)
            self._go_blind(f"After a restart, the products of {self._host} do not show the vectors that it kept")
        elif (
            self._lone is not None
            and product.image is None
            and are_units(norms, record.precision)
            and (ended or self._was_preamble())
        ):
            self._begin(product, Method.PLAIN)
        else:
            has_ritz_pairs = self._established and recorder.count > 1 and not self._is_cg
            self._missed.gap += not (has_ritz_pairs and self._checks_a_ritz_pair(product))
            self._held.append(product.kept())
            self._repeated_gain = None

    def _diverged(self, first: Product) -> bool:
        """On a singular system CG's directions close in on one, and rounding can pass for the start of a new solve."""
        last, space = self._last_input, self._space
        if not self._is_cg or last is None or last.shape != first.x.shape:
            return False
        return cosine(space, space.held(last), first.x) > IMPLIED

    def _was_preamble(self) -> bool:
        """Whether the only product so far was of x0 or a raw start vector, before the unit vectors began."""
        assert self.recorder is not None
        if self._lone is None or self._established or self.recorder.count != 1:
            return False
        return not are_units(self._space.norms(self._space.held(self._lone.x)), self.recorder.record.precision)

    def _checks_a_ritz_pair(self, product: Product) -> bool:
        """The residuals of Ritz pairs are small, or else all lie along the next vector of the basis."""
        assert self.recorder is not None
        space, residual = self._space, outside(self._space, product.x, product.y)
        if (space.norms(residual) <= self.recorder.record.precision.lost**0.5 * space.norms(product.y)).all():
            return True
        earlier, self._last_check = self._last_check, residual
        return earlier is not None and cosine(space, earlier, residual) > PARALLEL

    def _begin(self, first: Product, method: Method) -> None:
        """Begin a cycle; and a run too, if this is a solve by CG or follows one."""
        recorder, cg = self.recorder, method is Method.CG
        assert recorder is not None
        if cg and first is self._lone and recorder.count == 1 and self.method == "lanczos":
            recorder.truncate(0)  # the first step is the same, and on_step has heard of it
            recorder.record.purpose, self._is_cg, self._run = "linear", True, None
            recorder.describe(recorder.record.size, recorder.record.dtype)
        elif cg or self._was_preamble() or (self._is_cg and np.isfinite(self._space.norms(first.x)).all()):
            self._missed.end_gap()
            self._complain(recorder)
            if recorder.record.unmonitored is None:
                self.forget_a_lone_step()
            self._runs.close(recorder)
            recorder = self._open(self._length, recorder.record.dtype, cg=cg)
        self._missed.end_gap()
        self._missed.gap = 1
        self._held.clear()
        self._lone, self._last_input = first.kept(), first.x
        hidden = method is Method.RIGHT or (cg and first.image is not None)
        follow = self._follow_preconditioned if hidden else self._follow_plain
        self._follower = Directions(self._space, first, follow) if cg else follow(first)

    def _follow_preconditioned(self, first: Product) -> Follower:
        assert self.recorder is not None
        kind = PreconditionedLanczos if self.recorder.record.method == "lanczos" else RightArnoldi
        return kind(self._space, self.recorder, first)

    def _follow_plain(self, first: Product) -> Follower:
        assert self.recorder is not None
        space, recorder, exact = self._space, self.recorder, self._shown == "the first cycle"
        guided = self._runs.declared is not None and self._runs.declared.guided
        if not exact and not guided and LongLanczos.suits(space, recorder, first):
            return LongLanczos(recorder, first, implied=self._is_cg)
        self._run = self._run or VectorRun(self._runs, space, recorder, len(first.x), from_operator=True)
        return Projections(self._run, space, recorder, first, exact=exact, implied=self._is_cg)
