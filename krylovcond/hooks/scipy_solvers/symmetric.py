"""cg and minres: the Lanczos process that each implies, preconditioner included."""

import sys
from collections.abc import Callable
from functools import cached_property, partial
from math import inf, nan, sqrt
from types import FrameType
from typing import Any

import numpy as np

from ...conditioning.arrays import Array, in_double
from ...processes.conjugate_gradient import ConjugateGradient, pivot_from
from ...processes.kernels import Kernels
from ...processes.lanczos import LanczosWithVectors
from ...recording.checks.checker import Checker
from ...records import Fact
from ...verification.operands import Operand
from ..interception.private_module import PrivateModule
from .deferred_steps import DeferringTap, RawStep
from .internals import CG, MINRES, System, minres_conjugates, status_of
from .tap import Relay


class CgTap(DeferringTap):
    """The residuals, over sqrt(r^H M r), are the Lanczos vectors. Step j ends with iteration j + 1's rho."""

    _cg: ConjugateGradient
    _number: Callable[[Any], complex] = complex
    _begun = _preconditioned = False

    def install(self, module: PrivateModule, keywords: dict[str, Any]) -> None:
        CG.check(module)
        module.intercept(CG.helper, self._relay_products)

    def _relay_products(self, make_system: Any) -> Any:
        def make_relayed_system(*arguments: Any, **keywords: Any) -> tuple[Any, ...]:
            system = System(make_system(*arguments, **keywords))
            self.frame = sys._getframe(1)
            self._variables = partial(CG.step.read, self.frame)
            apply, measure = system.operator.matvec, self.recorder.each_step(self._read)

            def matvec(vector: Array) -> Any:
                if not self.quickly():
                    measure()
                return apply(vector)

            self.recorder.measure(self._describe, system.start)
            return system.with_operator(Relay(system.operator, matvec=matvec))

        return make_relayed_system

    def _describe(self, solution: Array) -> None:
        self.describe(len(solution), solution.dtype)

    def _read(self) -> None:
        self.stop_deferring()
        rho, step_length, residual, preconditioned = self._variables()
        if rho is None:
            return  # the product with x0
        rho = float(rho.real)
        if not self._begun:
            self._begun = True
            self._number = complex if np.iscomplexobj(residual) else float
            self._preconditioned = bool(self.recorder.record.call.preconditioned)
            self._cg = ConjugateGradient(self.recorder, self.symmetry, len(residual))
            self._note_reference(rho, residual)
            self._cg.begin(rho, preconditioned)
        else:
            z = preconditioned if self._preconditioned else residual
            self._cg.iterate(pivot_from(self._number(step_length)), rho, z, residual, abs(rho) ** 0.5)
        self.after_careful_step(self._cg, CG.step, len(residual), sound=self._number is float and rho > 0)

    def raw_step(self, variables: tuple[Any, ...]) -> RawStep:
        rho, step_length, residual, preconditioned = variables
        return self._cg.raw_step(1 / float(step_length), float(rho), preconditioned, residual, self.pushes[0])

    def _note_reference(self, rho: float, residual: Array) -> None:
        """The norm of b, carried into the norm in which the residuals are recorded."""
        assert self.frame is not None
        b_norm, record = float(CG.end(self.frame)[7]), self.recorder.record
        if not self._preconditioned:
            record.describe_call(reference=b_norm)
        else:
            first = Kernels(len(residual), residual.dtype).norm(residual) if record.call.start_given else b_norm
            record.describe_call(reference=sqrt(abs(rho)) * b_norm / first if first else nan)

    def sample(self) -> tuple[Array, Array] | None:
        if self.frame is None or not self._begun:
            return None
        step_length, residual, _, image, *_, preconditioned = CG.end(self.frame)
        return in_double(residual + step_length * image), in_double(preconditioned)

    def catch_up(self, result: Any) -> None:
        if self._begun and self.frame is not None:
            step_length, residual, direction, image, x, b, tolerance, b_norm, _ = CG.end(self.frame)
            # With a preconditioner the last rho would cost one more application of it.
            known = not self._preconditioned or not residual.any() or not abs(step_length) < inf
            own = Kernels(len(residual), residual.dtype).norm(residual)
            pivot = pivot_from(complex(step_length))
            self._cg.iterate(pivot, own * own if known else None, residual, residual, own if known else nan)
            self._cg.read_last()
            self.recorder.record.describe_call(rtol=float(tolerance / b_norm))
            if status_of(result) != 0 or Fact.ASYMMETRY in self.recorder.record.evidence or self._gets_its_product():
                self.recorder.record_final(Fact.RELATIVE_RESIDUAL, own / b_norm)
            elif direction.any():
                self._note_residual_gap(*map(in_double, (direction, image, x, b, residual)))

    def _gets_its_product(self) -> bool:
        """Whether the check will compute the true residual in any case."""
        checker, A = Checker(self.recorder), self.matrix
        return checker.allows(A) and checker.products(A) >= 1

    def _note_residual_gap(self, direction: Array, image: Array, x: Array, b: Array, residual: Array) -> None:
        """The updated residual drifts from b - Ax. As A is Hermitian, p^H (b - Ax) needs no new product."""
        kernels = Kernels(len(b), np.result_type(b, image))
        size, norm, dot = len(b), kernels.norm, kernels.dot
        component = abs(dot(direction, b) - dot(image, x) - dot(direction, residual))
        rounding = self.recorder.record.precision.eps * norm(image) * norm(x)
        gap = min(sqrt(size) * component, rounding) / norm(direction)
        self.recorder.record_first(Fact.RELATIVE_RESIDUAL, max(gap, norm(residual)) / norm(b), self.recorder.count)


class MinresTap(DeferringTap):
    _lanczos: LanczosWithVectors | None = None
    _conjugates = True
    _reference = 1.0

    def install(self, module: PrivateModule, keywords: dict[str, Any]) -> None:
        MINRES.check(module)
        self._conjugates = minres_conjugates(module)
        theirs, measure = keywords.get("callback"), self.recorder.each_step(self._read)

        def callback(x: Array) -> None:
            self.frame = sys._getframe(1)
            if not self.quickly():
                measure()
            if theirs is not None:
                theirs(x)

        keywords["callback"] = callback

    def _read(self) -> None:
        assert self.frame is not None
        self.stop_deferring()
        alpha, beta, vector, dual, residual = MINRES.step(self.frame)
        if self._lanczos is None:
            self._lanczos = self._begin(self.frame)
        beta = float(beta)
        self._lanczos.extend(complex(alpha), beta, vector, dual, 1 / beta if beta else 0.0, abs(float(residual.real)))
        self.after_careful_step(self._lanczos, MINRES.step, len(vector), sound=vector.dtype.kind != "c")

    def raw_step(self, variables: tuple[Any, ...]) -> RawStep:
        alpha, beta, vector, dual, residual = variables
        if not 0.0 < (beta := float(beta)) < inf or (scale := 1 / beta) == inf:
            return None
        alpha = float(alpha)
        return alpha, beta, self.pushes[0](vector, dual, scale, abs(alpha) * scale), abs(float(residual))

    def _begin(self, frame: FrameType) -> LanczosWithVectors:
        first, start, _, start_norm, b_norm, _ = MINRES.end(frame)
        self.describe(len(first), np.result_type(first, start))
        if not self._conjugates and np.iscomplexobj(first) and (first.imag.any() or MINRES.step(frame)[2].imag.any()):
            self.recorder.record_first(Fact.UNCONJUGATED)
        # The norm of b, carried into the norm in which minres measures residuals.
        self._reference = float(start_norm * b_norm / np.linalg.norm(start))
        self.recorder.record.describe_call(reference=self._reference)
        lanczos = LanczosWithVectors(self.recorder, self.symmetry, len(first))
        lanczos.start(first)
        return lanczos

    @cached_property
    def matrix(self) -> Operand:
        A = self.operand("A")
        if not (shift := self.arguments.get("shift")):
            return A
        return Operand("A", lambda x: A.apply(x) - shift * x, plain=A.plain, cost=A.cost)

    def sample(self) -> tuple[Array, Array] | None:
        if self.frame is None:
            return None
        _, _, vector, dual, _ = MINRES.step(self.frame)
        return in_double(dual), in_double(vector)

    def failed_with(self, error: BaseException, frame: FrameType) -> None:
        _, _, square, first_square, _, x = MINRES.end(frame)
        for value in (first_square, square):
            if isinstance(error, ValueError) and value is not None and value.real < 0:
                self.describe(len(x), x.dtype)
                unconjugated = np.iscomplexobj(x) and not self._conjugates
                self.recorder.record_first(Fact.UNCONJUGATED if unconjugated else Fact.INDEFINITE_INNER, value.real)

    def catch_up(self, result: Any) -> None:
        if self._lanczos is not None and (steps := self.recorder.count):
            self._lanczos.read_last()
            residual = self.recorder.record.value(steps - 1, "residual")
            self.recorder.record_first(Fact.RELATIVE_RESIDUAL, residual / self._reference, steps)
