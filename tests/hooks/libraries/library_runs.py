"""One call of a library under watch."""

from support import codes

import krylovcond as kc


def watched(call, *args, orthogonality="auto", verify="auto", **options):
    """Its result, and its only trace."""
    with kc.watch(orthogonality=orthogonality, verify=verify) as monitor:
        result = call(*args, **options)
    (trace,) = monitor.traces
    assert "not_monitored" not in codes(trace)
    return result, trace
