"""Turn an operator's inputs and outputs, however the loop holds them, into products for its chains."""

from typing import Any

import numpy as np

from ....conditioning.device import DeviceArray
from ....conditioning.exceptions import error_text, pass_on_if_theirs
from ....conditioning.foreign import Form, coarsest, flattened, is_tree, library_of, member_of, read, shapes
from ....conditioning.precision import precision_of, working_dtype
from ....conditioning.quiet import quietly
from ....conditioning.space import Space
from ..arrays.batches import Member
from ..runs import Runs
from .chain import ProductChain
from .layouts import Layout, candidates, fallback, shown_by
from .products import Product

_MOST_WAITING = 4  # products, of which x0 and a true residual may be two
_UNREADABLE = "Give it arrays, or trees of them, as its first argument and return the product in the same shape."


class ProductReader:
    """Feeds one chain, or one for each member of a batch.

    Where an input's shape allows several layouts, products wait until two of them show which is meant.
    """

    def __init__(
        self, runs: Runs, method: str, order: int | None, *, rows: bool, preconditioned: bool, member: Member = ()
    ) -> None:
        self._runs, self._order, self._rows = runs, order, rows
        self._preconditioned, self._member = preconditioned, member
        self.chain = ProductChain(runs, method, member, preconditioned=preconditioned)
        self._members: dict[Member, ProductReader] = {}
        self._layouts: dict[tuple[int, ...], Layout] = {}
        self._waiting: list[Product] = []
        self._first_was_fed = False

    def take(self, mapped_axes: int, x: Any, y: Any, image: Any) -> None:
        """Take y = A x, and M y as ``image``. The first ``mapped_axes`` axes of each are those that vmap added."""
        try:
            found = quietly(self._read, mapped_axes, x, y, image)
        except Exception as error:
            pass_on_if_theirs(error)
            self.failed(error)
            return
        for chain, product, dtype, space in found:
            chain.product(product, dtype, space)

    def failed(self, error: Exception) -> None:
        self.chain.unreadable(f"Reading one raised {error_text(error)}")

    def _reader_of(self, member: Member) -> "ProductReader":
        if member and member not in self._members:
            options = {"rows": self._rows, "preconditioned": self._preconditioned}
            self._members[member] = ProductReader(
                self._runs, self.chain.method, self._order, member=self._member + member, **options
            )
        return self._members[member] if member else self

    def _read(self, mapped_axes: int, x: Any, y: Any, image: Any) -> list[tuple[ProductChain, Product, str, Space]]:
        if mapped_axes:
            members = [((index,), member_of((x, y, image), (index,))) for index in range(shapes(x)[0][0])]
            return [
                each for member, trees in members for each in self._reader_of(member)._read(mapped_axes - 1, *trees)
            ]
        space = self._runs.space
        if type(x) is type(y) is np.ndarray and image is None and x.dtype.kind in "fc" and y.dtype.kind in "fc":
            dtype, space = working_dtype(x.dtype, y.dtype), space.for_vectors(None, None)
        else:
            tree, dtype = is_tree(x), coarsest(x, y)
            form = Form(x, whole=tree) if not space.euclidean and (tree or library_of(x)) else None
            x, y, image = (flattened(v) if tree and v is not None else read(v) for v in (x, y, image))
            x = np.array(x) if isinstance(x, list) else x
            space = space.for_vectors(form, x.device if isinstance(x, DeviceArray) else None)
        is_vector = type(x) is type(y) is np.ndarray and x.ndim == 1 and x.shape == y.shape
        if is_vector and image is None and x.dtype.kind in "fc" and y.dtype.kind in "fc" and not self._waiting:
            # One NumPy vector is the usual case, and needs none of the work on layouts below.
            return [] if _is_zero(x, space) else [(self.chain, Product(x[:, None], y[:, None]), dtype, space)]
        arrays = [x, y] if image is None else [x, y, image]
        if not all(isinstance(v, np.ndarray | DeviceArray) and v.dtype.kind in "iufc" for v in arrays) or (
            not x.ndim or any(v.size != x.size for v in arrays) or not (x.size or space.comm)
        ):
            self.chain.unreadable(_UNREADABLE)
            return []
        product = Product(*(v if v.shape == x.shape else v.reshape(x.shape) for v in arrays))
        return [
            (self._reader_of(member).chain, columns, dtype, space)
            for layout, each in self._laid_out(product, dtype, space)
            for member, columns in layout.split(each)
            if not _is_zero(columns.x, space)
        ]

    def _laid_out(self, product: Product, dtype: str, space: Space) -> list[tuple[Layout, Product]]:
        shape = product.x.shape
        if self._waiting and self._waiting[0].x.shape != shape:
            self._waiting = []
        if space.comm is not None and len(shape) > 1:  # the local shape does not show the global one
            return [(Layout(tuple(range(len(shape) - 2)), "rows" if self._rows else "columns"), product)]
        if len(shape) == 1 or shape in self._layouts:
            return [(self._layouts.get(shape, Layout()), product)]
        layouts = candidates(shape, self._order, self._rows)
        if len(layouts) == 1:
            self._layouts[shape] = layouts[0]
            return [(layouts[0], product)]
        return self._decide_layout(layouts, product, dtype, Space().for_vectors(None, space.device))

    def _decide_layout(
        self, layouts: list[Layout], product: Product, dtype: str, space: Space
    ) -> list[tuple[Layout, Product]]:
        if not product.x.any():
            return []
        precision, guess, held = precision_of(dtype), fallback(layouts), product.held(space)
        shown = (shown_by(space, layouts, first.held(space), held, precision.eps) for first in self._waiting[::-1])
        layout = next((layout for layout in shown if layout is not None), None)
        self._waiting.append(product.kept())
        if len(self._waiting) == 1:  # an orthonormal block is passed on at once, and taken back if the guess was wrong
            self._first_was_fed = bool(guess.block) and not guess.batch_axes
            if self._first_was_fed:
                block = next(guess.split(held))[1].x
                defect = np.abs(space.gram(block, block) - np.eye(block.shape[1])).max()
                self._first_was_fed = bool(defect <= precision.lost)
            return [(guess, product)] if self._first_was_fed else []
        if layout is None and len(self._waiting) < _MOST_WAITING:
            return []
        layout = self._layouts[product.x.shape] = guess if layout is None else layout
        waiting, self._waiting = self._waiting, []
        if self._first_was_fed and layout != guess:
            self.chain.discard_unconfirmed_run()
        return [(layout, each) for each in waiting[self._first_was_fed and layout == guess :]]


def _is_zero(x: Any, space: Space) -> bool:
    """SciPy applies an operator to zeros to learn its dtype, and many solvers start from them."""
    if space.comm is not None or (space.device is None and x.size and x.item(x.size // 2)):
        return False
    return not x.any()
