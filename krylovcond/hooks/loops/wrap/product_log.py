"""Keep the products of one call until it is known whether they are to be followed."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from types import FunctionType, MethodType
from typing import Any

import numpy as np

from ....conditioning.arrays import Array
from ....conditioning.foreign import coarsest, flattened, is_array, is_tree, leaves, library_of
from ....conditioning.precision import Precision, precision_of, working_dtype
from ....recording.guard import Guard
from ..arrays.transforms import Transforms, snapshot, uncompiled
from ..operator.reader import ProductReader
from ..runs import Runs
from .stand_ins import original, stand_in_for
from .values import Fingerprints, as_array, is_numeric, readable, shape_of, sines

# A loop that keeps no basis may have no room for one. Past this many bytes, products are followed and let go.
MOST_KEPT = 2**28
_OPENING = 6  # products that show the method, since the first few may be of x0 or repeat each other
_MOST_FINGERPRINTS = 5000
_TESTED_PAIRINGS = 4


class Products:
    """Those of one operator."""

    def __init__(self, runs: Runs, fingerprints: Fingerprints) -> None:
        self.runs, self._fingerprints = runs, fingerprints
        self.pairs: list[tuple[Array, Array]] = []  # the first ones, x and A x
        self._later: list[Array] = []  # the fingerprints of the other inputs
        self.count, self.length, self.dtype = 0, 0, "float64"
        self._fed = self._bytes = 0
        self._reader: ProductReader | None = None
        self._precondition: Callable[[Array], Array] | None = None

    def add(self, x: Array, y: Array, dtype: str) -> None:
        if not self.count:
            self.length, self.dtype = x.size, dtype
        self.count += 1
        self._bytes += x.nbytes + y.nbytes
        if self._bytes <= MOST_KEPT or self.count <= 3:
            self.pairs.append((x, y.copy()))
            return
        if len(self._later) < _MOST_FINGERPRINTS:
            self._later.append(self._fingerprint(x))
        self._feed(self.follow(), x, y)

    def inputs(self) -> Array:
        """Their fingerprints, as columns."""
        return np.array([*(self._fingerprint(x) for x, _ in self.pairs), *self._later]).T

    def _fingerprint(self, x: Array) -> Array:
        """A block that is multiplied after the vectors gets one that matches none."""
        return self._fingerprints.of(x.reshape(-1, 1) if x.size == self.length else np.ones((1, 1)))[:, 0]

    def follow(self, precondition: Callable[[Array], Array] | None = None) -> ProductReader:
        """Record in ``runs`` the steps that the products so far show, as `Monitor.operator` would have."""
        if self._reader is None:
            method = (self.runs.declared and self.runs.declared.method) or self.method_shown()
            method, self._precondition = "lanczos" if method == "lanczos" else "arnoldi", precondition
            self._reader = ProductReader(self.runs, method, None, rows=False, preconditioned=precondition is not None)
        while self._fed < len(self.pairs):
            self._fed += 1
            self._feed(self._reader, *self.pairs[self._fed - 1])
        return self._reader

    def _feed(self, reader: ProductReader, x: Array, y: Array) -> None:
        reader.take(0, x, y, None if self._precondition is None else self._precondition(y))

    def opening(self) -> list[tuple[Array, Array]]:
        return [(x.ravel(), y.ravel()) for x, y in self.pairs[:_OPENING] if x.size == self.length]

    def are_conjugate(self) -> bool:
        """Whether the inputs are search directions, as in CG, and so no basis."""
        lost = self.precision.lost
        steps = pairwise(self.opening()[:3])
        return any(_cosine(later, y) < lost and _cosine(later, x) > lost**0.5 for (x, y), (later, _) in steps)

    def has_other_inputs_than(self, other: "Products") -> bool:
        """Conjugates count as the same, so that v^H A, written for a coefficient, is no second sequence."""
        own, theirs = ([np.abs(x) for x, _ in each.opening()] for each in (self, other))
        if self.length != other.length or not (own and theirs):
            return False
        return bool(sines(np.array(own[:3]).T, np.array(theirs).T).min(axis=1).max() > self.precision.lost)

    def method_shown(self) -> str:
        """Arnoldi, if it made three inputs in a row orthogonal where the operator's lack of symmetry would not."""
        pairs, lost = self.opening(), self.precision.lost
        for (x0, y0), (x1, y1), (x2, _) in zip(pairs, pairs[1:], pairs[2:], strict=False):
            n0, n1, n2, m0, m1 = map(np.linalg.norm, (x0, x1, x2, y0, y1))
            orthogonal = abs(np.vdot(x0, x1)) < lost * n0 * n1 and abs(np.vdot(x0, x2)) < lost * n0 * n2
            if orthogonal and abs(complex(np.vdot(x0, y1)) - complex(np.vdot(y0, x1))) > lost * (n0 * m1 + m0 * n1):
                return "arnoldi"
        return "lanczos" if len(pairs) > 2 else "arnoldi"  # so few cannot show that symmetry was assumed

    @property
    def precision(self) -> Precision:
        return precision_of(self.dtype)


_latest: "dict[tuple[int, int], tuple[ProductLog, str]]" = {}  # who listens to each function now


def _key(function: Any) -> tuple[int, int]:
    return (id(function.__func__), id(function.__self__)) if type(function) is MethodType else (id(function), 0)


class ProductLog(Guard):
    """Listens to the stand-ins of one call. Each operator's steps go to ``new_runs()``, if they are followed."""

    def __init__(self, new_runs: Callable[[], Runs], *, ordered: bool = False) -> None:
        """With ``ordered``, the products of all operators go to ``in_order``, and none is followed here."""
        self.in_order: list[tuple[str, Array, Array]] = []
        self._room = MOST_KEPT if ordered else None
        self._new_runs, self.transforms = new_runs, Transforms()
        self.fingerprints, self.listening = Fingerprints(), True
        self.operators: dict[str, Products] = {}
        self.sketches: list[str] = []  # functions that made a vector shorter
        self.inner_products: list[str] = []  # functions of two vectors, other than the Euclidean inner product
        self.parameters: set[str] = set()  # the arguments that an operator was given beside the vector
        self.shapes: dict[str, tuple[int, ...]] = {}  # of the array arguments
        self._stood_for: dict[str, Any] = {}  # in the order of the arguments
        self._names: dict[int, str] = {}
        self._pairings = 0

    def name_operands(self, operands: dict[str, Any]) -> None:
        self.shapes = {name: shape_of(value) for name, value in operands.items()}
        self._names = {id(value): name for name, value in operands.items()}

    def stand_in(self, name: str, value: Any) -> Any:
        """What to pass in place of this argument."""
        made = self.guard(stand_in_for, value, name, self)
        if made is None or made is value:
            return value
        self._stood_for[name] = value
        if type(value) in (FunctionType, MethodType):
            _latest[_key(value)] = self, name
        return made

    def _current(self, name: str) -> "tuple[ProductLog, str]":
        """A cache, or JAX, may serve a later call with the stand-in of an earlier one, since the two compare equal."""
        return (self, name) if self.listening else _latest.get(_key(self._stood_for.get(name)), (self, name))

    def place(self, name: str) -> int:
        """Of an operator among the arguments. Loops take A before any preconditioner."""
        return max(place for place, each in enumerate(self._stood_for) if f"{name}.".startswith(f"{each}."))

    def product(self, name: str, multiply: Callable[[], Any], arguments: tuple[Any, ...], out: Any) -> Any:
        log, name = self._current(name)
        if not log.listening:
            return multiply()
        if len(arguments) == 1 and type(x := arguments[0]) is np.ndarray and x.ndim and x.dtype.kind in "fc":
            given: list[Any] | None = [x.copy()]  # the usual case needs no search for the vector
        else:
            given = log.guard(uncompiled(log._before), arguments)
        product = multiply()
        if (
            given
            and type(given[0]) is type(product) is np.ndarray
            and not log.transforms.deferring
            and product.ndim
            and product.dtype.kind in "fc"
        ):
            log.guard(log._add, name, given[0], product)
        elif given:
            log.guard(uncompiled(log._after), name, given, out if product is None else product)
        return product

    def close(self) -> None:
        """A stand-in may outlive the call, and must not keep its vectors."""
        self.listening, self.operators, self.fingerprints = False, {}, Fingerprints()
        self.in_order = []
        for name, value in self._stood_for.items():
            if _latest.get(_key(value)) == (self, name):
                _latest.pop(_key(value), None)

    def _before(self, arguments: tuple[Any, ...]) -> list[Any]:
        vectors = [each for each in map(original, arguments) if _is_vector(each)]
        self.parameters.update(self._names.get(id(each), "") for each in vectors[1:])
        return [*(snapshot(readable(x)) for x in vectors[:1]), *vectors[1:]]  # the operator may overwrite x

    def _after(self, name: str, given: list[Any], y: Any) -> None:
        x, y = given[0], original(y)
        if isinstance(y, tuple) and y and is_array(x):
            y = y[0]  # auxiliary values follow the product
        if _is_vector(y):
            self.transforms.deliver(partial(self._take, name), x, readable(y))
        elif (
            len(given) == 2
            and (isinstance(y, float | complex | np.inexact) or library_of(y) == "torch")
            and self._pairings < _TESTED_PAIRINGS
        ):
            self._pairings += 1
            u, v = (as_array(each).ravel() for each in given)
            if u.shape == v.shape:
                error = min(
                    abs(abs(as_array(y).item()) - abs(value)) for value in (u @ v, np.vdot(u, v), np.vdot(u, v).real)
                )
                if error > precision_of(coarsest(u, v)).lost * np.linalg.norm(u) * np.linalg.norm(v):
                    self.inner_products.append(name)

    def _take(self, name: str, mapped_axes: int, x: Any, y: Any) -> None:
        log, name = self._current(name)
        if log.listening:
            log.guard(log._add, name, x, y)

    def _add(self, name: str, x: Any, y: Any) -> None:
        if type(x) is type(y) is np.ndarray:
            dtype = working_dtype(x.dtype, y.dtype)
        else:
            dtype = coarsest(x, y)
            x, y = (as_array(flattened(each) if is_tree(each) else each) for each in (x, y))
        if x.size == y.size > 1:
            if x.flat[0] == y.flat[0] and x.any() and np.array_equal(x, y):
                return  # a callback that returns nothing, or a preconditioner that does nothing
            if name not in self.operators:
                self.operators[name] = Products(self._new_runs(), self.fingerprints)
            if self._room is None:
                self.operators[name].add(x, y.reshape(x.shape), dtype)
                return
            self.operators[name].count += 1
            self.operators[name].dtype, self._room = dtype, self._room - x.nbytes - y.nbytes
            if self._room >= 0:
                self.in_order.append((name, x, y.reshape(x.shape).copy()))
        elif 1 < y.size < x.size and name not in self.sketches:
            self.sketches.append(name)


def _is_vector(value: Any) -> bool:
    if is_numeric(value):
        return bool(shape_of(value))
    return is_tree(value) and any(map(shape_of, leaves(value)))


def _cosine(one: Array, other: Array) -> float:
    return float(abs(np.vdot(one, other)) / np.linalg.norm(one) / np.linalg.norm(other))
