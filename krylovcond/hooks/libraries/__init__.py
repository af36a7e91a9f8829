"""Libraries with Krylov code of their own. All knowledge of one's insides stays in its own file.

Importing this package imports none of them, and none of the taps.
"""

# From a library's module to the module of its tap. Once the first has finished importing, the second's
# `redirections()` gives what `watch` must arm.
MODULES: dict[str, str] = {}
