"""Find the steps of a loop from its products alone, by deciding what each product is.

states.py has the states and their transitions, and `OperatorRun` writes the record.
"""

import weakref
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....conditioning.arrays import Array
from ....conditioning.space import Space
from ....processes.basis.borrowed import TiledSpace, borrowed
from ....recording.callsite import calling_solver
from ....recording.recorder import Recorder
from ..arrays.batches import Member
from ..runs import Runs
from .followers.cg_directions import stray_start
from .operator_run import OperatorRun
from .products import IMPLIED, Method, Product, are_units, cosine, method_shown
from .states import State

_TOLERATED_UNREADABLE = 2  # so few unreadable products may be no part of any loop


class _Pairing(NamedTuple):
    """A callback from `Monitor.callback` that watches the same solve as the operator."""

    callback: "weakref.ref[object]"
    precondition: Callable[[Array], Array] | None  # gmres's M; None if the callback records the solve by itself


class ProductChain:
    """Links products into cycles, and cycles into runs: each input must follow from the product before it.

    Not every product is a step. Loops also compute true residuals and check Ritz vectors, so a product that
    breaks a chain is held back until a later one shows whether it began a new chain, and of which method.
    """

    def __init__(self, runs: Runs, method: str, member: Member = (), *, preconditioned: bool = False) -> None:
        self._runs, self.method, self._member, self._preconditioned = runs, method, member, preconditioned
        self._run: OperatorRun | None = None
        self._pairing: _Pairing | None = None
        self._unreadable = 0

    @property
    def recorder(self) -> Recorder | None:
        return None if self._run is None else self._run.recorder

    def product(self, product: Product, dtype: str, space: Space) -> None:
        """Take the loop's next product, and deliver any steps that it completes."""
        if self._pairing is not None and self._callback_records():
            return
        run, length = self._run, len(product.x)
        if (
            run is None
            or run.recorder.closed
            or length != run.length
            or space.device != run.space.device
            or (run.host is not None and calling_solver((run.host,)) is None)  # the solver has returned
        ):
            run = self._open(space, length, dtype)
        if run.state is not State.ABANDONED:
            run.recorder.guard(self._classify, run, product)
        run = self._run or run  # the product may have begun another run
        run.report_missed()
        self._runs.ranks.notify(run.recorder)

    def unreadable(self, advice: str) -> None:
        """Count a product whose vectors could not be read."""
        self._unreadable += 1
        if self._callback_records() or self._unreadable <= _TOLERATED_UNREADABLE:
            return
        run = self._run
        if run is None or run.recorder.closed:
            run = self._open(self._runs.space, None, "float64")
            run.missed.gap = self._unreadable - 1
        run.missed.gap += 1
        run.report_missed(advice)

    def discard_unconfirmed_run(self) -> None:
        """Forget a first product that has proved to be no step."""
        if self._run is not None:
            self._run.discard_if_unconfirmed()

    def pair(self, callback: object, precondition: Callable[[Array], Array] | None) -> None:
        """For as long as a solver's ``callback`` lives, follow gmres on M A. With no ``precondition``, stay idle."""
        self._runs.close(self.recorder)
        self._pairing = _Pairing(weakref.ref(callback), precondition)

    def confirm_step(self, residual: float) -> None:
        """The paired callback says that the latest product was a step, after which the solver had this residual."""
        run = self._run
        if run is None:
            return
        if run.held.products:
            run.recorder.guard(self._begin_cycle, run, run.held.products[-1], Method.PLAIN)
            run = self._run or run
        if run.recorder.count:
            run.add_residual(residual)
            run.recorder.notify()

    def _callback_records(self) -> bool:
        """Whether a paired callback records the solve by itself. A pairing and its run end when the callback dies."""
        if self._pairing is not None and self._pairing.callback() is None:
            self._runs.close(self.recorder)
            self._pairing = None
        return self._pairing is not None and self._pairing.precondition is None

    def _open(self, space: Space, length: int | None, dtype: str, *, cg: bool = False) -> OperatorRun:
        """Close the current run, and open the next."""
        self._runs.close(self.recorder)
        self._run = OperatorRun(
            self._runs,
            space,
            self.method,
            length,
            dtype,
            self._member,
            solver=None if self._pairing is None else "gmres",
            preconditioned=self._preconditioned,
            cg=cg,
        )
        return self._run

    def _classify(self, run: OperatorRun, product: Product) -> None:
        """Act on a product according to the run's state."""
        if self._pairing is not None and (precondition := self._pairing.precondition) is not None:
            product = Product(product.x, precondition(product.y.copy()) if product.image is None else product.image)
        if run.restarts != self._runs.restarts:
            run.restart()
        if run.state is State.FOLLOWING:
            if run.link(product):
                return
        elif run.state is State.FIRST_PRODUCT:
            assert run.first is not None
            # CG is tried first, since a unit search direction would be linked as a badly orthogonalized vector.
            if _is_second_direction(run, run.first, product.x):
                run = self._begin_cycle(run, run.first, Method.CG)
                if run.link(product):
                    return
            if run.link(product):
                return
        elif product.image is None:  # with a preconditioner, it takes two products to show which side it is on
            self._begin_cycle(run, product, Method.PLAIN)
            return
        self._classify_unlinked(run, product.held(run.space))

    def _classify_unlinked(self, run: OperatorRun, product: Product) -> None:
        """A product that is not the next step is a repeat, belongs to a new cycle, or is held back."""
        space, x = run.space, product.x
        norms = space.norms(x)
        if not np.isfinite(norms).all():
            self._begin_cycle(run, product, Method.PLAIN)  # so that it is recorded, and reported
            return
        if run.held.is_repeat(x, run.last_input, run.precision):
            # If one input gives ever new products, the vector is another argument, or CG has diverged.
            run.missed.gap += run.held.gain_changed(space.norms(product.y) / norms, run.precision)
            return
        if (start := _held_start(run, x)) is not None:
            run.missed.gap = max(0, run.missed.gap - 1)  # the held product was a step after all
            run = self._begin_cycle(run, *start)
            if run.link(product):
                return
        broke_down = run.broke_down()
        if run.products_show == "the first cycle" and run.has_linked and not run.held.products and not broke_down:
            run.erase_step_after_restart()
            run.abandon(f"After a restart, the products of {run.host} do not show the vectors that it kept")
        elif (
            run.state is State.FIRST_PRODUCT
            and product.image is None
            and are_units(norms, run.precision)
            and (broke_down or run.has_only_a_preamble())
        ):
            self._begin_cycle(run, product, Method.PLAIN)  # nothing could follow from the first product
        else:
            has_ritz_pairs = run.has_linked and run.recorder.count > 1 and not run.is_cg
            run.missed.gap += not (has_ritz_pairs and run.held.checks_a_ritz_pair(product, run.precision))
            run.held.hold(product)

    def _begin_cycle(self, run: OperatorRun, first: Product, method: Method) -> OperatorRun:
        """Return the run that has the new cycle. Each solve by CG is a run of its own, and a preamble is none."""
        cg = method is Method.CG
        if cg and first is run.first and run.recorder.count == 1 and self.method == "lanczos":
            run.reinterpret_as_cg()
        elif cg or run.has_only_a_preamble() or (run.is_cg and np.isfinite(run.space.norms(first.x)).all()):
            run.missed.end_gap()
            run.report_missed()
            if run.recorder.record.unmonitored is None:
                run.discard_if_unconfirmed()
            run = self._open(run.space, run.length, run.recorder.record.dtype, cg=cg)
        run.begin_cycle(first, method)
        return run


def _is_second_direction(run: OperatorRun, first: Product, x: Array) -> bool:
    """Whether ``x`` is the search direction that CG would multiply after the ``first`` product."""
    if run.products_show != "every step" or x.shape != first.x.shape:
        return False
    space, precision = run.space, run.precision
    if TiledSpace.suits(space, x):
        earlier, later = (borrowed(list(block.T), len(block)) for block in (first.x, x))
        (overlap,), squares = TiledSpace().fused([earlier], [later])
    else:
        (overlap,), squares = space.fused([space.held(first.x)], [space.held(x)])
    if np.abs(overlap).max() <= precision.lost and are_units(np.sqrt(squares), precision):
        return False  # a basis vector, found without the cost of the full test
    return _method_shown(run, first.held(space), space.held(x)) is Method.CG


def _method_shown(run: OperatorRun, first: Product, x: Array) -> Method | None:
    method = method_shown(run.space, first, x, run.precision)
    return Method.CG if method is not Method.CG and stray_start(run.space, run.recorder, first, x) else method


def _held_start(run: OperatorRun, x: Array) -> tuple[Product, Method] | None:
    """The latest held product from which ``x`` follows as a cycle's second input, and the method that they show."""
    for first in reversed(run.held.products):
        method = _method_shown(run, first, x)
        if method is not None and not _cg_diverged(run, first):
            return first, method
    return None


def _cg_diverged(run: OperatorRun, first: Product) -> bool:
    """On a singular system CG's directions become parallel, and rounding can pass for the start of a new solve."""
    last, space = run.last_input, run.space
    if not run.is_cg or last is None or last.shape != first.x.shape:
        return False
    return cosine(space, space.held(last), first.x) > IMPLIED
