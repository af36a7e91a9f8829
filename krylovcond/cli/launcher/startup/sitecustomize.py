"""Python runs this as it starts, because `krylovcond run` puts its folder first in PYTHONPATH.

The program may start any other Python, so this file must parse in all of them.
"""

import os
import sys

_folder = os.path.dirname(__file__)
sys.path[:] = [entry for entry in sys.path if entry != _folder]
sys.path_importer_cache.pop(_folder, None)

if sys.version_info[:2] >= (3, 11) and "KRYLOVCOND_RUN_PREFIX" in os.environ:
    # The launcher's own copy of the package, unless this is another environment and has one.
    _path, _home = sys.path[:], os.path.normpath(os.path.join(_folder, *[os.pardir] * 4))
    sys.path.insert(0 if sys.prefix == os.environ["KRYLOVCOND_RUN_PREFIX"] else len(_path), _home)
    try:
        from krylovcond.cli.launcher import hook
    except ImportError:
        pass
    else:
        hook.start()
    finally:
        sys.path[:] = _path

# Run the user's own sitecustomize too. If there is none, `site` expects the very error that this raises.
_this = sys.modules.pop("sitecustomize")
__import__("sitecustomize")
