"""Keep findings out of the log where a report is about to print them."""

from ..monitor import Monitor
from ..recording.logbook import Logbook


def quiet(monitor: Monitor) -> Monitor:
    monitor._observer.logbook = Logbook(silent=True)
    return monitor
