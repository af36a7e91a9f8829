"""Each member of a batch is a run of its own."""

import math
from array import array
from collections.abc import Iterable

from ....records import FIELDS, REORTHOGONALIZE, Record, Step

Member = tuple[int, ...]  # an index into the batch axes; empty where there are none


def worst(steps: Iterable[Step]) -> Step:
    """The step to return for a batch: the worst conditioned, among those that advise reorthogonalizing if any do."""
    return max(steps, key=lambda step: (step.reorthogonalize, math.isnan(step.condition), step.condition))


def step_to_come() -> Step:
    """A placeholder for a traced call, which has no numbers yet. It advises reorthogonalizing, which is safe."""
    known = {"cycle": 0, "width": 0, "flags": REORTHOGONALIZE}
    return Step(Record("none", table=array("d", [known.get(name, math.nan) for name in FIELDS])), 0)
