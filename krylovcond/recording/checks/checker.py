"""What `verify` allows the checks to touch and to spend, and the one place that keeps their results."""

import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from ...conditioning.arrays import Array
from ...diagnosis import doubts
from ...processes.symmetry import asymmetry_limit
from ...records import Fact
from ...verification.operands import Operand, OperatorFailed
from ...verification.operators import asymmetry, inconsistency
from ...verification.random_states import random_states_kept
from ...verification.results import OperatorResult, Result
from ...verification.vectors import Vectors
from ..blocks import unwatched
from ..recorder import Recorder

# The budget is counted, not timed, so that a finding never depends on the machine's load or differs between ranks.
_SHARE = 0.04  # products for each step of the solve, which costs about two
_ENTRIES_IN_A_MILLISECOND = 600_000
_ENTRIES_IN_A_CALL = 10_000
_VECTORS_IN_A_STEP, _CALLS_IN_A_STEP = 10, 2


class Checker:
    """Serves the checks of one finished solve. It is ``thorough`` with ``verify=True``, and then has no budget."""

    def __init__(self, recorder: Recorder) -> None:
        self.recorder, self.record = recorder, recorder.record
        self.thorough = recorder.verify is True

    def allows(self, *operands: Operand | None) -> bool:
        """Whether a check may apply all of these. Only a thorough one may run the user's code."""
        given = [operand for operand in operands if operand is not None]
        return self.thorough or (self.recorder.verify == "auto" and all(operand.plain for operand in given))

    def products(self, operand: Operand) -> float:
        """How many products with the operand the checks may spend on a solve that shows no sign of trouble."""
        if self.thorough:
            return math.inf
        return max(_SHARE * self.record.steps, self.quick_products(operand))

    def quick_products(self, operand: Operand) -> float:
        """How many take a millisecond."""
        return _ENTRIES_IN_A_MILLISECOND / (operand.cost + _ENTRIES_IN_A_CALL)

    def spare_steps(self, steps: int, cost: float, width: int, vectors: Vectors, *, least: int) -> int:
        """Buy up to ``steps`` of an iteration from the job's allowance, or none if it cannot pay for the ``least``.

        A step reads ``cost`` entries, and is made orthogonal to ``width`` vectors. Collective.
        """
        if (allowance := self.recorder.allowance) is None:
            return 0
        record = self.record
        offer = allowance.offer((record.origin, record.call_site), first_only=record.purpose == "linear")
        # Ranks that also solve alone have less left, and all must come to the same number.
        offered, ranks, size = vectors.total(np.array([offer, 1.0, vectors.length]))
        price = (cost + (width + _VECTORS_IN_A_STEP) * size / 2) / ranks + _CALLS_IN_A_STEP * _ENTRIES_IN_A_CALL
        steps = int(min(steps, offered / ranks / price))
        if steps < least:
            return 0
        allowance.charge(steps * price)
        return steps

    def harmless_residual(self) -> float:
        """The relative residual of an eigenpair under which a hook need not look for a better vector."""
        return doubts.harmless_residual(self.record)

    def keep(self, result: Result) -> None:
        """Keep each measured field as evidence of the same name. A flag that is set becomes evidence with value 0."""
        for name, value in zip(result._fields, result, strict=True):
            if value is not None and value is not False:
                self.recorder.record_final(Fact[name.upper()], 0.0 if value is True else value)

    @contextmanager
    def checking(self, users_objects: Iterable[object] = ()) -> Iterator[None]:
        """Run all of a solve's checks inside this block. ``users_objects`` are those whose code they may run."""
        with self.sandbox(users_objects):
            try:
                yield
            except OperatorFailed as failure:
                self.record.unchecked = str(failure)

    @contextmanager
    def sandbox(self, users_objects: Iterable[object]) -> Iterator[None]:
        """While the code of these objects runs for us, its solves are no runs, and its random draws are undone."""
        with ExitStack() as stack:
            if self.thorough and (theirs := list(users_objects)):
                stack.enter_context(unwatched())
                stack.enter_context(random_states_kept(theirs))
            yield

    def check_consistency(self, operand: Operand | None, vectors: Vectors, images: Vectors | None = None) -> None:
        """Test that an operand is repeatable and linear. Of several operands, the record keeps the worst."""
        if operand is None or operand.plain or not self.thorough:
            return
        record, limit = self.record, self.record.precision.lost
        real = record.method == "golub-kahan"  # its coefficients are real
        result = inconsistency(operand.apply, vectors, images or vectors, limit=limit, real=real)
        defects = result.not_repeatable or 0.0, result.not_linear or 0.0
        worst = max(map(record.seen, (Fact.NOT_REPEATABLE, Fact.NOT_LINEAR)))
        if not max(defects) <= worst and math.isfinite(sum(defects)):
            self.keep(result)
            if max(defects) > limit:
                record.faulty_operand = operand.name

    def check_symmetry(self, operand: Operand | None, vectors: Vectors, images: Vectors | None = None) -> None:
        """Test that an operand is Hermitian or, given ``images``, that its ``adjoint`` is right.

        The first steps of a solve can miss either fault.
        """
        record = self.record
        if operand is None or not self.allows(operand) or record.faulty_operand:
            return
        adjoint = operand.adjoint if images and operand.adjoint else operand.apply
        if record.call.complex_symmetric:

            def adjoint(vector: Array) -> Array:
                return operand.apply(vector.conj()).conj()

        defect = asymmetry(operand.apply, adjoint, vectors, images or vectors, real_part=record.method == "golub-kahan")
        if defect > asymmetry_limit(record.precision, inexact=not operand.plain):
            record.faulty_operand = operand.name
            if Fact.ASYMMETRY not in record.evidence:
                self.keep(OperatorResult(asymmetry=defect))
