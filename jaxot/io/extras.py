"""Late imports of the optional dependencies."""

import importlib
from types import ModuleType


def require(module: str, purpose: str) -> ModuleType:
    """Import an optional module, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}, which comes with the extra 'cli': install jaxot[cli]"
        ) from error
