"""Short reference methods that take ``monitor=``, and a gallery of test problems."""

from . import gallery
from ._reference import Factorization, arnoldi, gram_schmidt, lanczos

__all__ = ["Factorization", "arnoldi", "gallery", "gram_schmidt", "lanczos"]
