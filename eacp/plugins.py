"""Rules, adapters and data sets from outside this package, each a plain function."""

import hashlib
import importlib.metadata
import importlib.util
import inspect
import os
import re
import sys
from collections.abc import Callable, Iterable
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

from eacp.adaptation import ADAPTERS, FROZEN
from eacp.adaptation.registry import AdapterEntry, deferred
from eacp.conformal.rules import RULES
from eacp.conformal.rules.custom import rule_from
from eacp.errors import InputError, beyond_core, blaming, suggest_path

ENTRY_POINTS, FILES_VARIABLE = "eacp.plugins", "EACP_PLUGINS"
Function = TypeVar("Function", bound=Callable[..., Any])

_owners: dict[tuple[int, str], tuple[str, str]] = {}


def register_rule(name: str, *, pools_rows: bool | None = None) -> Callable[[Function], Function]:
    """Add a rule: a function that returns booleans of shape (rows, classes), or a threshold on the probabilities.

    Its parameters say what it is given: ``probabilities``, ``features``, ``alpha``, ``threshold``, ``rng``,
    ``calibration_probabilities``, ``calibration_labels``, ``calibration_features``, or the test ``labels``.
    ``pools_rows`` says whether a row's set depends on the other test rows, which matters in calls with few of them.
    """
    return _registrar(name, RULES, partial(rule_from, pools_rows=pools_rows), _is_method)


def register_adapter(name: str) -> Callable[[Function], Function]:
    """Add an adapter: a function that takes a fresh model, and returns a function from a batch to its logits."""

    def entry(key: str, summary: str, function: Callable[..., Any]) -> AdapterEntry:
        file = Path(inspect.getfile(function))
        code = [file, *sorted(_modules_beside(inspect.getmodule(function), file.parent, {file}) - {file})]
        digest = hashlib.sha256(b"".join(map(Path.read_bytes, code)) if file.is_file() else os.urandom(16)).hexdigest()
        return AdapterEntry(summary, partial(deferred("base", "Custom"), key, function), needs=None, code_digest=digest)

    return _registrar(name, ADAPTERS, entry, _is_method)


def register_dataset(name: str) -> Callable[[Function], Function]:
    """Add a data set: a function that yields (image path, label) pairs, or paths alone."""
    with beyond_core("eacp.register_dataset"):
        from eacp.data.catalogue import CATALOGUE
        from eacp.data.catalogue.dataset import dataset_from

    return _registrar(name, CATALOGUE, dataset_from, lambda key: key in CATALOGUE)


def add_files(files: Iterable[Path]) -> None:
    """Through the environment, so that the processes which a run starts load them too."""
    named = [os.environ.get(FILES_VARIABLE, ""), *(str(file.absolute()) for file in files)]
    os.environ[FILES_VARIABLE] = os.pathsep.join(filter(None, named))


def load_plugins() -> None:
    _load_entry_points()
    for file in filter(None, os.environ.get(FILES_VARIABLE, "").split(os.pathsep)):
        _load_file(Path(os.path.realpath(Path(file).expanduser())))  # resolve raises on a loop of links


def _registrar(
    name: str, registry: dict[str, Any], make: Callable[..., Any], is_taken: Callable[[str], bool]
) -> Callable[[Function], Function]:
    if not isinstance(name, str) or not re.fullmatch(r"[a-z][a-z0-9_-]*", name.lower()):
        raise InputError('A plug-in needs a name of letters, digits, - and _, as in @eacp.register_rule("top-3").')
    key = name.lower()

    def register(function: Function) -> Function:
        place, owner = (id(registry), key), (function.__module__, function.__qualname__)
        # The same function may come again, as when a notebook's cell is run twice.
        if is_taken(key) and _owners.get(place) != owner:
            raise InputError(f"The name '{key}' is taken. Choose another.")
        summary = (inspect.getdoc(function) or "a plug-in").splitlines()[0].rstrip(".")
        registry[key], _owners[place] = make(key, summary, function), owner
        return function

    return register


def _modules_beside(module: ModuleType | None, folder: Path, found: set[Path]) -> set[Path]:
    """The user's own files that it imports, directly or not, as an edit to one of them changes the outputs too."""
    for used in filter(None, map(inspect.getmodule, vars(module).values() if module else ())):
        file = Path(getattr(used, "__file__", None) or "")
        is_installed = used.__name__.partition(".")[0] == "eacp" or "-packages" in str(file)
        if file not in found and file.is_file() and file.is_relative_to(folder) and not is_installed:
            found = _modules_beside(used, folder, found | {file})
    return found


def _is_method(name: str) -> bool:
    return name in (FROZEN, *RULES, *ADAPTERS) or bool(re.fullmatch(r"ea?cp\d+", name))


@cache
def _load_entry_points() -> None:
    for entry_point in importlib.metadata.entry_points(group=ENTRY_POINTS):
        with blaming("A plug-in", entry_point.value, "Correct or uninstall it."):
            entry_point.load()


@cache
def _load_file(path: Path) -> None:
    if not path.is_file():
        raise InputError(f"There is no plug-in file {path}. {suggest_path(path)}")
    spec = importlib.util.spec_from_file_location(f"eacp_plugin_{len(sys.modules)}", path)
    if path.suffix != ".py" or spec is None or spec.loader is None:
        raise InputError(f"{path} is no plug-in. Name a Python file that ends in .py")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    # As for a script, but last, so that the modules beside it cannot stand in for installed ones.
    sys.path.append(str(path.parent))
    with blaming("A plug-in", str(path)):
        spec.loader.exec_module(module)
