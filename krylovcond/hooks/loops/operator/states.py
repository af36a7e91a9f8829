"""The states of a run that is watched through its products, and the transitions between them.

A product is *linked* when its input follows from the product before it, which makes it the next step of the cycle.
A product that cannot be linked is held back, and changes no state until a later one shows what it was.
"""

from enum import Enum


class State(Enum):
    NO_CYCLE = "no cycle is open; every run starts here"
    FIRST_PRODUCT = "a cycle has its first product, taken on trust until a second one shows the method"
    FOLLOWING = "the cycle has linked products, and each one that follows is recorded as a step"
    ABANDONED = "the products of the calling SciPy solver do not show its basis, so no more are examined"


class Event(Enum):
    BEGIN_CYCLE = "a product is taken as the first of a cycle"
    LINK = "a product is the next step of the cycle"
    RESTART = "the user called monitor.restart()"
    ABANDON = "the calling SciPy solver is known to hide its steps from here on"


TRANSITIONS: dict[State, dict[Event, State]] = {
    State.NO_CYCLE: {
        Event.BEGIN_CYCLE: State.FIRST_PRODUCT,
        Event.RESTART: State.NO_CYCLE,
        Event.ABANDON: State.ABANDONED,
    },
    State.FIRST_PRODUCT: {
        Event.BEGIN_CYCLE: State.FIRST_PRODUCT,
        Event.LINK: State.FOLLOWING,
        Event.RESTART: State.NO_CYCLE,
        Event.ABANDON: State.ABANDONED,
    },
    State.FOLLOWING: {
        Event.BEGIN_CYCLE: State.FIRST_PRODUCT,
        Event.LINK: State.FOLLOWING,
        Event.RESTART: State.NO_CYCLE,
        Event.ABANDON: State.ABANDONED,
    },
    State.ABANDONED: dict.fromkeys(Event, State.ABANDONED),  # it lasts until the solver returns and the run ends
}
