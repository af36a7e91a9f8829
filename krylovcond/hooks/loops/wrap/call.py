"""One call of a wrapped function: watch it, work out what it did, and record that.

Which steps are the true ones shows only in the result, so they are measured in private and published at the end.
"""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ....conditioning.arrays import Array
from ....conditioning.foreign import is_array, leaves, member_of
from ....conditioning.space import Space
from ....recording.guard import Guard
from ....recording.lifecycle import Conclusion
from ....recording.logbook import Logbook
from ....recording.observer import Observer
from ....recording.recorder import Recorder
from ....records import Evidence, Fact, Record
from ..arrays.transforms import Transforms, call_site, jax_is_tracing, snapshot
from ..audit import audit
from ..runs import Declaration, Runs
from .davidson import follow_davidson
from .product_log import ProductLog
from .search import Seen, Unsuitable, find_factorization, find_products
from .stand_ins import original, without_stand_ins
from .values import arrays_in, as_array, is_foreign, is_plain, is_square, readable

_SMALL, _HUGE = 2**20, 2**26  # entries of a square argument
_SHOWN_SHAPES = 6
_NO_DAVIDSON = (
    "No argument was seen to be applied to vectors in the usual inner product. Call monitor.observe(V, t) in the loop, "
    'inside monitor.run("davidson").'
)
_transforms = Transforms()


def _is_transformed() -> bool:
    """Whether JAX or torch.func traces the call, so that its arrays have no numbers yet."""
    torch = sys.modules.get("torch")
    return jax_is_tracing() or (torch is not None and torch._C._functorch.peek_interpreter_stack() is not None)


def _may_hold_vectors(matrix: Any, shapes: set[tuple[int, ...]]) -> bool:
    """A square argument is copied if that is cheap, or if there is no start vector to suggest an operator."""
    order = matrix.shape[0]
    alone = shapes.isdisjoint([(order,), (order, 1)])
    if is_array(matrix):
        return bool(order**2 <= (_HUGE if alone else _SMALL))
    return is_plain(matrix) and alone and order**2 <= _SMALL


def _settle(final: bool) -> None:
    _transforms.settle()


class WatchedCall(Guard):
    """``arguments`` are the call's, by name. The one called ``self`` is searched for operands and results too."""

    def __init__(
        self, observers: Sequence[Observer], space: Space, declared: Declaration, arguments: dict[str, Any]
    ) -> None:
        self._observers, self._space, self._declared, self._arguments = observers, space, declared, arguments
        self._site, self._transformed = call_site(), _is_transformed()
        self.log = ProductLog(self._private_runs, ordered=declared.method == "davidson")
        self._before: dict[str, Any] = {}  # copies of the array arguments
        self._held: dict[str, Any] = {}  # and the arguments themselves
        self._attributes: dict[str, tuple[Any, Any]] = {}  # of self: each with its stand-in
        self._shown: list[Record] = []
        self.over = False
        self.guard(self._remember)

    def _private_runs(self) -> Runs:
        options = self._observers[-1]
        silent = Observer(None, options.warn_above, options.orthogonality, logbook=Logbook(silent=True))
        runs = Runs(silent, self._space)
        runs.declared = self._declared
        return runs

    def _operands(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        rest = tuple(value for name, value in self._arguments.items() if name.startswith("args["))
        for name, value in {"args": rest, **self._arguments}.items():
            # Of other objects, only one that may be an operator is left closed: it may hold a great deal.
            is_open = name == "self" or not (callable(value) or hasattr(value, "shape"))
            found |= arrays_in(value, name, depth=int(is_open))
        return found

    def _remember(self) -> None:
        """Copy what the function may overwrite."""
        self._held = self._operands()
        self.log.name_operands(self._held)
        shapes = set(self.log.shapes.values())
        for name, value in self._held.items():
            if "." in name and np.prod(self.log.shapes[name], dtype=float) > _HUGE:
                continue  # an object may hold far more than the call has to do with
            if not is_square(value) or isinstance(value, list | tuple) or _may_hold_vectors(value, shapes):
                self._before[name] = snapshot(readable(value))

    def stand_in(self, name: str, value: Any) -> Any:
        return value if self._transformed else self.log.stand_in(name, value)

    def stand_in_for_attributes(self) -> None:
        stored = getattr(self._arguments.get("self"), "__dict__", None)
        for key, value in list(stored.items()) if type(stored) is dict else ():
            if original(value) is value and (made := self.stand_in(f"self.{key}", value)) is not value:
                self._attributes[key] = value, made

    def run(self, action: Callable[[], Any]) -> Any:
        """Run the function, or a generator up to its next yield. Only meanwhile does ``self`` hold stand-ins."""
        stored = getattr(original(self._arguments.get("self")), "__dict__", {})
        try:
            for key, (value, made) in self._attributes.items():
                if stored.get(key) is value:
                    stored[key] = made
            return without_stand_ins(action(), self.log)
        finally:
            if "self" in self._arguments:
                without_stand_ins(original(self._arguments["self"]), self.log, 1)

    def end(self, results: dict[str, Any], conclusion: Conclusion = ("finished", None)) -> None:
        if self.over or sys.is_finalizing():
            return
        self.over = True
        if self._transformed:
            for observer in self._observers:
                observer.pending[_settle] = None
        try:
            self.guard(self.log.transforms.settle)
            self._judge(results, partial(self._publish, conclusion), raised=conclusion[0] == "raised")
        finally:
            self.log.close()

    def preview(self, results: dict[str, Any]) -> None:
        """Show a suspended generator's steps so far. Nothing is logged, since what it returns may replace them."""
        self._judge(results, self._show, raised=False)

    def _judge(self, results: dict[str, Any], tell: Callable[[list[Record]], None], *, raised: bool) -> None:
        before, after = self._before, {} if raised else self.guard(self._outputs, results) or {}
        names = {id(value): name for name, value in self._held.items()}
        arguments = {name: names[id(value)] for name, value in after.items() if id(value) in names}
        arrays = [{name: self.guard(readable, value) for name, value in each.items()} for each in (before, after)]
        foreign = [{name: value for name, value in each.items() if is_foreign(value)} for each in arrays]

        def judge(mapped_axes: int, *concrete: dict[str, Any]) -> None:
            for member in np.ndindex(*(leaves(concrete)[0].shape[:mapped_axes] if mapped_axes else ())):
                given, found = (
                    own | (member_of(new, member) if member else new) for own, new in zip(arrays, concrete, strict=True)
                )
                records = self.guard(self._records, given, found, arguments, raised)
                tell(records or [self._unmonitored(self.fault)])

        if self._transformed and self.fault is None:
            _transforms.deliver(judge, *foreign)
        else:
            judge(0, *foreign)

    def _outputs(self, results: dict[str, Any]) -> dict[str, Any]:
        """What came back, and the arguments as they are now, but for operators."""
        operators = {id(value) for name, value in self._held.items() if name not in self._before}
        returned = {name: array for key, value in results.items() for name, array in arrays_in(value, key)}
        skipped = operators | set(map(id, returned.values()))
        stored = {name: value for name, value in self._operands().items() if id(value) not in skipped}
        return {name: value for name, value in returned.items() if id(value) not in operators} | stored

    def _records(
        self, before: dict[str, Any], after: dict[str, Any], arguments: dict[str, str], raised: bool
    ) -> list[Record]:
        """``arguments`` says which of the arrays ``after`` the call are arguments."""
        given, found = ({name: as_array(value) for name, value in each.items()} for each in (before, after))
        made = {name: a for name, a in found.items() if name not in arguments or not _equal(a, given[arguments[name]])}
        changed = {arguments[name] for name in made if name in arguments}
        square = {name: value for name, value in self._held.items() if is_square(value) and name not in changed}
        matrices = {
            name: given[name]
            if name in given and (self._transformed or isinstance(value, np.ndarray | list))
            else value
            for name, value in square.items()
            if (is_plain(value) or type(value) is list) and (name in given or not self._transformed)
        }
        if self._declared.method == "davidson":
            return [follow_davidson(self.log, self._private_runs(), matrices) or self._unmonitored(_NO_DAVIDSON)]
        numbers = [value for value in self._arguments.values() if isinstance(value, int | float | complex | np.number)]
        seen = Seen(self._space, self._declared.method, given, matrices, numbers, made, changed, self.log)
        try:
            if (factorization := find_factorization(seen)) is not None:
                runs = self._private_runs()
                runs.space = factorization.space
                record = audit(runs, list(factorization.basis.T), factorization.projected, **factorization.operands)
                record.unmonitored = record.unmonitored or factorization.unseen
                return [record]
            if (followed := find_products(seen)) is not None:
                products, precondition = followed
                products.follow(precondition)
                if records := products.runs.observer.history.records():
                    return records
        except Unsuitable as reason:
            return [self._unmonitored(str(reason))]
        return [self._unmonitored(None if raised else self._what_was_missing(made))]

    def _what_was_missing(self, made: dict[str, Array]) -> str:
        shapes = [f"{name} {array.shape}" for name, array in made.items() if array.ndim][:_SHOWN_SHAPES]
        square = [name for name, shape in self.log.shapes.items() if len(shape) == 2 and shape[0] == shape[1]]
        square += [name for name, value in self._arguments.items() if callable(value) and name != "self"]
        blocks = [name for name, shape in self.log.shapes.items() if len(shape) == 2]
        call = f"R, columns={blocks[0]}" if blocks and not square else f"H, A={square[0] if square else 'A'}"
        why = (
            "products cannot be followed under jit, grad or vmap"
            if self._transformed
            else "no argument was seen to be applied to vectors"
        )
        return (
            "The function returned no basis that begins with its start vector or its first column "
            f"({'found ' + ', '.join(shapes) if shapes else 'found no array'}), and {why}. "
            f"Call monitor.audit(Q, {call}) where the function has its basis Q, or pass it monitor.operator(A)."
        )

    def _unmonitored(self, reason: str | None) -> Record:
        record = Record(self._declared.method or "none", label=self._declared.label, unmonitored=reason)
        if self.fault is not None:
            record.evidence[Fact.MONITOR_FAULT] = Evidence(1, 0.0)
        return record

    def _show(self, records: list[Record]) -> None:
        for observer in self._observers:
            for record in self._shown:
                observer.history.remove(record)
            for record in records:
                (record.call_site, record.origin), record.outcome, record.findings = self._site, None, None
                observer.history.add(record)
        self._shown = records

    def _publish(self, conclusion: Conclusion, records: list[Record]) -> None:
        self._show([])
        for record in records:
            if self.log.fault is not None:
                record.unmonitored, record.evidence[Fact.MONITOR_FAULT] = self.log.fault, Evidence(1, 0.0)
            record.call_site, record.origin = self._site
            record.outcome = record.findings = None
            recorder = Recorder(record, self._observers)
            recorder.count = record.steps
            recorder.close(*(conclusion if record is records[-1] else ("finished", None)))


def _equal(one: Array, other: Array) -> bool:
    return one.shape == other.shape and np.array_equal(one, other, equal_nan=True)
