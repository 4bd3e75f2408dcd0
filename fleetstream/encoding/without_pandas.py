"""Arrow and Beam import pandas only to see whether it is there, which is much of a short process's life."""

import inspect
import sys
from importlib.abc import MetaPathFinder

_PACKAGES = ("fleetstream", "pyarrow", "apache_beam")


def do_without_pandas() -> None:
    """A user's metrics may still import it. Arrow looks again for each list, which a live job would feel."""
    sys.meta_path.insert(0, _HidingPandas())


class _HidingPandas(MetaPathFinder):
    def find_spec(self, fullname: str, path: object, target: object = None) -> None:
        if fullname == "pandas" and _importer().partition(".")[0] in _PACKAGES:
            raise ModuleNotFoundError(fullname, name=fullname)


def _importer() -> str:
    frame = inspect.currentframe()
    while frame and (
        frame.f_globals is globals() or frame.f_code.co_filename.startswith("<frozen importlib")
    ):
        frame = frame.f_back
    return getattr(frame.f_globals.get("__spec__"), "name", "") if frame else ""
