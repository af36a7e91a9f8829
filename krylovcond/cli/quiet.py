"""Keep findings out of the log where a report is about to print them."""

from ..logbook import Logbook
from ..monitor import Monitor


def quiet(monitor: Monitor) -> Monitor:
    monitor._observer.logbook = Logbook(silent=True)
    return monitor
