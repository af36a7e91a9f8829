"""TeNPy's LanczosGroundState, LanczosEvolution and their Arnoldi twins, and so DMRG, TDVP and VUMPS."""

import math
import sys
from functools import cache
from types import FrameType, SimpleNamespace
from typing import Any, ClassVar

import numpy as np

from ...conditioning.arrays import Array, in_double
from ...conditioning.precision import working_dtype
from ...processes.arnoldi import ArnoldiWithVectors
from ...processes.lanczos import LanczosWithVectors
from ...processes.symmetry import SymmetryTest
from ...recording.callsite import callers
from ...recording.checks.checker import Checker
from ...recording.lifecycle import Conclusion
from ...records import Fact
from ...verification.results import EigenpairResult
from ..interception.arguments import applied
from ..interception.private_module import PrivateModule
from ..interception.redirection import Redirection
from ..interception.self_test import expect
from ..outer_iterations import note_outer_iteration
from .tap import KNOWN, START, Attempt, LibraryTap, expect_known, redirect, unheard
from .tenpy_sector import Sector

_MODULE = "tenpy.linalg.krylov_based"
_DEFAULT_LIMIT = 20
_WHICH = {"m>": "LM", "m<": "SM", ">": "LR", "<": "SR"}  # TeNPy's other spellings


class GroundStateTap(LibraryTap):
    """`_build_krylov` hands each unit vector to `_to_cache`, by when the step that made it is in `_h_krylov`."""

    solver = "tenpy.LanczosGroundState"
    evolves: ClassVar[bool] = False
    sampled, _unseen_steps = True, 0
    _frame: FrameType | None = None
    _process: LanczosWithVectors | ArnoldiWithVectors | None = None

    def install(self, module: PrivateModule, keywords: dict[str, Any]) -> None:
        engine = self._engine = self.arguments["self"]
        record = self.recorder.record
        if not engine._build_krylov.__module__ == engine._to_cache.__module__ == _MODULE:
            record.unmonitored = f"{type(engine).__name__} builds its basis in a way of its own."
            return
        self._note_call(engine)
        to_cache = engine._to_cache

        def cache_and_tell(psi: Any) -> None:
            # With a small N_cache the vectors are built a second time, by another method.
            if (frame := sys._getframe(1)).f_code.co_name == "_build_krylov":
                self.recorder.measure(self._begin if self._frame is None else self._step, psi)
                self._frame = frame
            to_cache(psi)

        engine._to_cache = self._hook = cache_and_tell

    @classmethod
    def failed(cls, keywords: dict[str, Any], result: Any) -> bool:
        return bool(result[-1] >= keywords["self"].N_max)

    def begin_late(self, result: Any) -> None:
        engine = self._engine = self.arguments["self"]
        self._note_call(engine)
        self.may_stop_early = self._swept
        if result is not None:
            steps = self._unseen_steps = int(result[-1])
            last = float(np.abs(engine._result_krylov[steps - 1]).flat[0])
            self._error = last if self.evolves else last * float(abs(engine._h_krylov[steps, steps - 1]))

    def _note_call(self, engine: Any) -> None:
        record = self.recorder.record
        # Sweeps solve again and again from the last result, so no one solve needs to converge.
        self._swept = not self.evolves and note_outer_iteration(self.recorder, next(callers(), None))
        record.describe_call(maxiter=int(engine.N_max), capped=bool(engine.N_max < _DEFAULT_LIMIT))
        if self.evolves:
            record.describe_call(rtol=float(engine.P_tol), reference=1.0)
        else:
            record.describe_call(tol=math.sqrt(engine.P_tol))  # it bounds the square of the residual over the gap
            which = getattr(engine, "which", "SA")
            record.describe_call(
                k=int(getattr(engine, "num_ev", 1)),
                which=_WHICH.get(which, which),
                lowest_only=self.recorder.record.method == "lanczos",
            )

    def release(self) -> None:
        if "_hook" in vars(self):
            del self._engine._to_cache
        super().release()

    def _begin(self, psi: Any) -> None:
        self._sector = Sector(psi)
        self._first = self._sector.flat(psi)
        self.recorder.describe(self._sector.size, working_dtype(self._first.dtype))

    def _step(self, psi: Any, normalized: bool = True) -> None:
        recorder, engine, k = self.recorder, self._engine, self.recorder.count
        vector, beta = self._sector.flat(psi), float(abs(engine._h_krylov[k + 1, k]))
        if self._process is None:  # only now do we know whether the operator is complex
            recorder.describe(len(vector), working_dtype(self._first.dtype, vector.dtype))
            if recorder.record.method == "lanczos":
                # An effective Hamiltonian is Hermitian only as far as its environments have converged.
                self._process = LanczosWithVectors(recorder, SymmetryTest(recorder, inexact=True), len(vector))
                self._process.start(self._first.astype(vector.dtype))
            else:
                self._process = ArnoldiWithVectors(recorder, len(vector))
                self._process.start([self._first.astype(vector.dtype)])
        scale = 1.0 if normalized else 1 / beta if beta else 0.0
        last = float(np.abs(engine._result_krylov[k]).flat[0])
        self._error = last if self.evolves else last * beta
        if isinstance(self._process, LanczosWithVectors):
            self._process.extend(complex(engine._h_krylov[k, k]), beta, vector, vector, scale, self._error)
        else:
            column = engine._h_krylov[: k + 2, k]
            column = in_double(column if vector.dtype.kind == "c" else column.real).copy()
            self._process.extend(column, scale * vector if beta else None, self._basis, residual=self._error)

    def _basis(self) -> list[Array]:
        return [self._sector.flat(psi) for psi in self._engine._cache]

    def conclude(self, result: Any) -> None:
        if self._frame is not None:
            self._step(self._frame.f_locals["w"], normalized=False)
        if self._process is not None:
            self._process.read_last()

    def outcome(self, result: Any) -> Conclusion:
        engine, steps = self._engine, self.recorder.count or self._unseen_steps
        if not steps:
            return "finished", None
        exhausted = abs(engine._h_krylov[steps, steps - 1]) < engine._cutoff
        if exhausted or (steps >= engine.N_min and engine._converged(steps - 1)):
            return "converged", None
        gap = 1.0 if self.evolves else abs(engine.Es[steps - 1, min(1, steps - 1)] - engine.Es[steps - 1, 0])
        if self._swept:
            self.recorder.record.describe_call(may_stop_early=True)
        elif gap or not self._error:
            self.recorder.record_final(Fact.ERROR_AT_LIMIT, self._error / (gap or 1.0))
        return "not converged", f"N_max = {engine.N_max} reached"

    def check(self, result: Any) -> None:
        record, checker = self.recorder.record, Checker(self.recorder)
        if self.evolves or not record.steps:
            return
        if checker.thorough and record.outcome == "converged":
            with checker.checking([self._engine.H]):
                states = [result[1]] if record.method == "lanczos" else result[1]
                checker.keep(self._check_pairs(np.atleast_1d(result[0]), states))

    def _check_pairs(self, values: Array, states: list[Any]) -> EigenpairResult:
        engine, flat, residuals = self._engine, self._sector.flat, []
        for value, psi in zip(values + (engine.E_shift or 0.0), states, strict=False):
            image = applied("H", engine.H.matvec, [part.copy() for part in psi] if type(psi) is list else psi.copy())
            residuals.append(np.linalg.norm(flat(image) - value * flat(psi)))
        return EigenpairResult(np.max(residuals) / (np.abs(engine._h_krylov).max() or 1.0), len(residuals))

    @classmethod
    def trial(cls, attempt: Attempt) -> None:
        npc = sys.modules["tenpy.linalg.np_conserved"]
        matrix = npc.Array.from_ndarray_trivial(KNOWN)
        operator = SimpleNamespace(matvec=lambda psi: npc.tensordot(matrix, psi, axes=1))
        options = sys.modules["tenpy.tools.params"].Config({"N_min": 4, "N_max": 4}, "trial")
        options.log = lambda *_, **__: None  # the user's log is not ours to write in
        kind = getattr(sys.modules[_MODULE], cls.solver.partition(".")[2])
        engine = kind(operator, npc.Array.from_ndarray_trivial(START), options)
        with unheard(_MODULE):
            record, _ = attempt(engine, *[-0.5] * cls.evolves)
        expect_known(record, 4)
        values, vectors = np.linalg.eigh(KNOWN[:4, :4])
        if cls.evolves:
            weights = vectors @ (np.exp(-0.5 * values) * vectors[0])
            known = weights[-1] / np.linalg.norm(weights)
        else:
            known = KNOWN[4, 3] * vectors[-1, 0 if record.method == "lanczos" else -1]
        expect("the residual", record.column("residual")[-1], abs(known))


class EvolutionTap(GroundStateTap):
    solver, evolves = "tenpy.LanczosEvolution", True


class ArnoldiTap(GroundStateTap):
    solver = "tenpy.Arnoldi"


class ArnoldiEvolutionTap(GroundStateTap):
    solver, evolves = "tenpy.ArnoldiEvolution", True


@cache
def redirections() -> list[Redirection]:
    taps: dict[str, type[LibraryTap]] = {
        "LanczosGroundState.run": GroundStateTap,
        "LanczosEvolution.run": EvolutionTap,
        "Arnoldi.run": ArnoldiTap,
    }
    if hasattr(sys.modules[_MODULE], "ArnoldiEvolution"):  # older releases lack it
        taps["ArnoldiEvolution.run"] = ArnoldiEvolutionTap
    return redirect(_MODULE, taps)
