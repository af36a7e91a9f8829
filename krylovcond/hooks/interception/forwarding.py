"""Build the forwarder: the code that replaces a redirected function's own, and passes each call to a hook.

It bears the function's own name, file and first line. Tools find a function's source by those: `inspect`, debuggers,
and joblib, which deletes its cached results when the source seems to have changed.
"""

import inspect
from types import CodeType

from ...recording.callsite import Forwarded

# The code runs in the library's globals, so all that it needs travels as a constant. A function's new code must
# have as many free variables as its old.
_SOURCE = """\
def _enclosing({free}):
  def _forwarder({parameters}):
    {nonlocals}
    _forwarded = '<forwarded>'
    _forwarded.frame().f_trace_lines = False
    try:
      return _forwarded.call({arguments})
    except:
      _forwarded.failed()
      raise
"""
_PROLOGUE = range(3, 6)  # the lines that run before tracing is off
# Entries of a line table, as CPython's InternalDocs give them. The low three bits hold the length less one.
_NO_LINE, _SAME_LINE = b"\xf8", b"\xe8\x00"


def forwarding_code(target: Forwarded) -> CodeType:
    own = target.own
    parameters, arguments = _signature(own)
    free = ", ".join(own.co_freevars)
    source = _SOURCE.format(
        free=free, nonlocals=f"nonlocal {free}" if free else "pass", parameters=parameters, arguments=arguments
    )
    code = compile(source, own.co_filename, "exec")
    for _ in range(2):
        (code,) = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    constants = (*(target if constant == "<forwarded>" else constant for constant in code.co_consts), target)
    return code.replace(
        co_consts=constants,
        co_name=own.co_name,
        co_qualname=own.co_qualname,
        co_firstlineno=own.co_firstlineno,
        co_linetable=_line_table(code),
    )


def _signature(code: CodeType) -> tuple[str, str]:
    """The forwarder's parameter list, and the arguments that it passes on, by name where possible.

    The parameters are those of ``code``, so that defaults and the error for a wrong call do not change.
    """
    names = iter(code.co_varnames)
    positional = [next(names) for _ in range(code.co_argcount)]
    keyword_only = [next(names) for _ in range(code.co_kwonlyargcount)]
    star = [f"*{next(names)}"] if code.co_flags & inspect.CO_VARARGS else []
    stars = [f"**{next(names)}"] if code.co_flags & inspect.CO_VARKEYWORDS else []
    only = code.co_posonlyargcount
    parameters = [*positional[:only], *["/"] * bool(only), *positional[only:]]
    parameters += [*(star or ["*"] * bool(keyword_only)), *keyword_only, *stars]
    by_position = len(positional) if star else only
    named = [f"{name}={name}" for name in (*positional[by_position:], *keyword_only)]
    return ", ".join(parameters), ", ".join([*positional[:by_position], *star, *named, *stars])


def _line_table(code: CodeType) -> bytes:
    """Map the prologue to no line and the rest to the first line, so a breakpoint stops only in the real function."""
    return b"".join(_NO_LINE if line in _PROLOGUE else _SAME_LINE for line, *_ in code.co_positions())
