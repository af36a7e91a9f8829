"""Private. Hooks for a loop that the user shows to the monitor.

observe
    Trusts nothing that it cached, since the caller may overwrite its basis. One product with a random vector shows
    whether the basis grew, slid or was replaced. A Gram matrix cannot see a kappa past 1e8, so from about 1e3 it keeps
    an orthonormal copy.
operator
    Sees only pairs (x, A x). It links each input to the product before it, and a follower recovers the steps.
audit
    Goes through a finished factorization, and tests each step against its defining equation.
wrap
    Logs a function's products through stand-ins, and then does as audit or as operator.

Never take csc(theta) from ||A v|| / |<v_next, A v>|, or a residual from ||b||^2 - ||x||^2. The relative error of both
is eps * csc(theta)^2, so they are wrong at just the angles that matter.
"""
