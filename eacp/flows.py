"""``eacp.flows`` in a checkout or an editable install. The wheel has the flows themselves in this place."""

from importlib.util import find_spec
from pathlib import Path

from eacp.errors import FULL_INSTALL, MissingPackageError

_checkout = Path(__file__).resolve().parent.parent
if not (_checkout / "flows" / "cli").is_dir():
    raise MissingPackageError(f"eacp-core has no command line and no flows. {FULL_INSTALL}")
for _name in ("flows", "tasks"):
    _found = find_spec(_name)
    if not _found or Path(_found.origin or "").resolve() != _checkout / _name / "__init__.py":
        raise MissingPackageError(
            f"An editable install of eacp needs the name '{_name}', which here finds another module. "
            f"Install it in the ordinary way: pip install {_checkout}"
        )

__path__ = [str(_checkout / "flows")]
