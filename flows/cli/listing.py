"""``eacp ls``."""

from collections.abc import Callable
from typing import Annotated

from rich.table import Column, Table
from typer import Argument

from eacp.errors import check_choice
from flows.cli.reporting import Verbose, output, reporting

Rows = list[tuple[str, str]]


def _models() -> Rows:
    from eacp.models.names import PAPER_MODELS

    return [
        *((name, f"the paper's {full}") for name, full in PAPER_MODELS.items()),
        ("timm:NAME", "any timm classifier, as in timm:resnet18.a1_in1k"),
        ("torchvision:NAME[.WEIGHTS]", "as in torchvision:resnet18.IMAGENET1K_V1"),
        ("hf:OWNER/NAME", "a transformers classifier, as in hf:microsoft/resnet-50; or hf:FOLDER"),
        ("ARCHITECTURE@FILE", "your own weights, as in timm:resnet18@best.safetensors"),
        ("FILE.yaml", "your own weights, with their classes and preprocessing"),
    ]


def _datasets() -> Rows:
    return [
        ("FOLDER with a labels.csv", "its columns are file and label"),
        ("FOLDER of class folders", "named by index, WordNet id or the model's class names"),
        ("FOLDER of images", "no labels: set sizes, and an estimate of the coverage"),
    ]


def _methods() -> Rows:
    from eacp.adaptation import ADAPTERS
    from eacp.conformal.rules import RULES
    from eacp.methods import PAPER_NAMES

    return [
        *((name, rule.summary) for name, rule in RULES.items()),
        *((name, f"adapter: {adapter.summary}; alone, with splitcp") for name, adapter in ADAPTERS.items()),
        *((name, f"the paper's name for {full}") for name, full in PAPER_NAMES.items() if name not in ADAPTERS),
        ("ecpP, eacpP", "any other power P, as in ecp1.5"),
        ("ADAPTER+RULE", "any adapter with any rule, as in eta+naive"),
    ]


KINDS: dict[str, Callable[[], Rows]] = {"models": _models, "datasets": _datasets, "methods": _methods}


def ls(
    kind: Annotated[str | None, Argument(metavar="[" + "|".join(KINDS) + "]", help="All, if left out.")] = None,
    verbose: Verbose = False,
) -> None:
    """List what can be named in an experiment."""
    with reporting(verbose):
        if kind:
            check_choice("list", kind, list(KINDS))
        for name in [kind] if kind else KINDS:
            table = Table(Column(name, no_wrap=True, style="cyan"), Column(overflow="fold"), box=None, pad_edge=False)
            for row in KINDS[name]():
                table.add_row(*row)
            output.print(table, "")
