"""torch.lobpcg, through the tracker that it calls after each iteration. Each matrix of a batch is a run."""

import math
from importlib import import_module
from typing import Any

from ...conditioning.foreign import coarsest
from ...recording.lifecycle import Conclusion, begin, finish
from ...records import NON_FINITE, Fact
from ..answers import eigenpair_checks
from ..signatures import Reader

torch = import_module("torch")

_UNSEEN = "torch.lobpcg shows the residuals of its steps, and not their projections. Use SciPy's to see the angles."


class Lobpcg(Reader):
    _worker: Any = None
    _next: "Lobpcg | None" = None  # reads the latest of a batch's later matrices

    def prepare(self) -> dict[str, Any]:
        transformed = torch.jit.is_tracing() or torch._C._functorch.peek_interpreter_stack() is not None
        if transformed or torch.overrides.has_torch_function([self.given[name] for name in ("A", "M", "X", "iK")]):
            self.recorder.record.unmonitored = "PyTorch traces this call, or hands it to a subclass of Tensor."
            return {}
        theirs = self.given["tracker"]

        def tracker(worker: Any) -> None:
            if "recorder" in vars(self):  # autograd may keep the tracker past the call
                reader = self._reader_of(worker)
                reader.recorder.measure(reader._step, worker)
            if theirs is not None:
                theirs(worker)

        return {"tracker": tracker}

    def _reader_of(self, worker: Any) -> "Lobpcg":
        reader = self._next or self
        if reader._worker is not None and reader._worker is not worker:
            self._finish_member()
            reader = self._next = Lobpcg(begin("torch.lobpcg", self.observers), self.given, self.observers)
            record, first = reader.recorder.record, self.recorder.record
            record.call_site, record.origin = first.call_site, first.origin
        reader._worker = worker
        return reader

    def _finish_member(self) -> None:
        member, self._next = self._next, None
        if member is not None:
            finish(member)
            member.release()

    def _step(self, worker: Any) -> None:
        recorder, k = self.recorder, worker.iparams["k"]
        if not recorder.count:
            recorder.describe(worker.iparams["m"], coarsest(worker.X))
            record, member = recorder.record, worker.iparams.get("batch_index")
            record.unmonitored, record.label = _UNSEEN, None if member is None else f"batch[{member}]"
            record.describe_call(k=k, block=worker.iparams["n"], maxiter=worker.iparams["niter"])
            record.describe_call(tol=float(worker.fparams["tol"]), which="LA" if worker.bparams["largest"] else "SA")
            record.describe_call(capped=self.given["maxiter"] is not None, generalized=worker.B is not None)
        residual = float((worker.R[:, :k].norm(dim=0) / worker.X[:, :k].norm(dim=0)).max().detach())
        recorder.step(math.nan, math.nan, residual=residual, flags=NON_FINITE * (not math.isfinite(residual)))

    def conclude(self, result: Any) -> None:
        """Its residuals are true ones, and tol is relative to its estimates of the norms of A and B."""
        self._finish_member()
        if (worker := self._worker) is None:
            return
        record, find = self.recorder.record, self.recorder.record_final
        largest = float(worker.E[: record.call.k].abs().max().detach()) * float(worker.fvars["B_norm"])
        gain, worst = float(worker.fvars["A_norm"]) + largest, self.recorder.latest("residual")
        record.describe_call(reference=gain * worker.fparams["tol"])
        record.describe_call(capped=record.call.capped or bool(worker.bvars.get("force_stop")))
        find(Fact.CONVERGED_PAIRS, min(worker.ivars["converged_count"], worker.iparams["k"]))
        if self.recorder.verify is not False and gain > 0:
            find(Fact.OPERATOR_GAIN, gain)
            find(Fact.PAIR_RESIDUAL, worst / gain)
            find(Fact.LOOSE_RESIDUAL, worst / (largest or math.nan))

    def salvage(self, error: BaseException | None) -> None:
        if self._next is not None:
            self._next.recorder.close("raised", call_back=False)

    def outcome(self, result: Any) -> Conclusion:
        if self._worker is None:
            return "finished", None
        record = self.recorder.record
        return "converged" if record.seen(Fact.CONVERGED_PAIRS) == record.call.k else "not converged", None

    def check(self, result: Any) -> None:
        if (worker := self._worker) is not None:
            call, size = self.recorder.record.call, worker.iparams["m"]
            values, vectors = worker.E[: call.k].detach(), worker.X[:, : call.k].detach()
            options = {"which": str(call.which), "size": size, "M": worker.B, "like": vectors[:, 0]}
            eigenpair_checks(self.recorder, worker.A, values, vectors, **options)
