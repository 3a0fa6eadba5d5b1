"""``eacp ls`` for what can be named, and ``eacp download`` for the data sets among it."""

from collections.abc import Callable
from typing import Annotated

from rich.filesize import decimal
from rich.table import Column, Table
from rich.text import Text
from typer import Argument

from eacp.errors import check_choice
from flows.cli.command import Verbose, output, reporting, server_for
from flows.cli.options import Plugins

Rows = list[tuple[str, str]]


def _models() -> Rows:
    from eacp.models.names import PAPER_MODELS

    return [
        *((name, f"the paper's {full}") for name, full in PAPER_MODELS.items()),
        ("timm:NAME", "any timm classifier, as in timm:resnet18.a1_in1k"),
        ("torchvision:NAME[.WEIGHTS]", "as in torchvision:resnet18.IMAGENET1K_V1"),
        ("hf:OWNER/NAME", "a transformers classifier, as in hf:microsoft/resnet-50; or hf:FOLDER"),
        ("wilds:DATASET", "the published checkpoint for iwildcam, rxrx1 or fmow"),
        ("ARCHITECTURE@FILE", "your own weights, as in timm:resnet18@best.safetensors"),
        ("FILE.yaml", "your own weights, with their classes and preprocessing"),
    ]


def _catalogue() -> Table:
    from eacp.data.catalogue import CATALOGUE, find_copy
    from eacp.data.catalogue.dataset import Part

    headings = (Column("data set", no_wrap=True, style="cyan"), Column("download", justify="right", no_wrap=True))
    table = Table(*headings, "present", "what, and its terms", box=None, pad_edge=False)
    for dataset in CATALOGUE.values():
        size = sum(archive.size or 0 for archive in set(dataset.archives.values()))
        here = sum(find_copy(Part(dataset, part)) is not None for part in dataset.counts)
        absent = "needs an account" if dataset.instructions else "no"
        present = {0: absent, len(dataset.counts): "yes"}.get(here, f"{here} of {len(dataset.counts)}")
        table.add_row(
            dataset.name,
            decimal(size) if size else "",
            present,
            Text.assemble(dataset.summary, (f"\n{dataset.terms}", "dim")),
        )
    return table


def _datasets() -> Rows:
    from eacp.data.corruptions import CORRUPTIONS

    output.print(_catalogue(), "")
    return [
        ("FOLDER", "with a labels.csv, with a subfolder for each class, or without labels"),
        ("MANIFEST", "a table of files and labels: CSV, TSV, text, Excel, Parquet, JSON lines"),
        ("SAVED OUTPUTS", "logits or probabilities, from any framework: .npz, .pt, Parquet, CSV"),
        ("DATA#calibration, DATA#test", "two halves that share no image"),
        ("DATA#unlabelled", "with any labels or subfolders ignored"),
        ("DATA#12bit", "for 16-bit image files from a camera of fewer bits, from 8 up"),
        ("DATA@CORRUPTION:SEVERITY", f"on the fly, as in @fog:3, @*_noise:1-5. Of {', '.join(CORRUPTIONS)}"),
    ]


def _methods() -> Rows:
    from eacp.adaptation import ADAPTERS
    from eacp.conformal.rules import RULES
    from eacp.predict.method import PAPER_NAMES

    return [
        *(
            (
                name,
                rule.summary
                + " (sees test labels)" * rule.sees_labels
                + "".join(f"; {option.name} is {option.default:g}" for option in rule.options),
            )
            for name, rule in RULES.items()
        ),
        *((name, f"adapter: {adapter.summary}; alone, with splitcp") for name, adapter in ADAPTERS.items()),
        *((name, f"the paper's name for {full}") for name, full in PAPER_NAMES.items()),
        ("ecpP, eacpP", "any other power P, as in ecp1.5"),
        ("ADAPTER+RULE", "any adapter with any rule, as in eta+naive"),
    ]


def _presets() -> Rows:
    from flows.presets import presets, summary_of

    files = presets()
    return [*((name, summary_of(file)) for name, file in files.items()), ("", f"To copy one: {files['paper'].parent}")]


KINDS: dict[str, Callable[[], Rows]] = {
    "models": _models,
    "datasets": _datasets,
    "methods": _methods,
    "presets": _presets,
}


def ls(
    kind: Annotated[str | None, Argument(metavar="[" + "|".join(KINDS) + "]", help="All, if left out.")] = None,
    plugin: Plugins = None,
    verbose: Verbose = False,
) -> None:
    """List what can be named in an experiment."""
    with reporting(verbose):
        from eacp.plugins import add_files, load_plugins

        add_files(plugin or [])
        load_plugins()
        if kind:
            check_choice("list", kind, list(KINDS))
        for name in [kind] if kind else KINDS:
            table = Table(
                Column("your own data" if name == "datasets" else name, no_wrap=True, style="cyan"),
                Column(overflow="fold"),
                box=None,
                pad_edge=False,
            )
            for row in KINDS[name]():
                table.add_row(*row)
            output.print(table, "")


def download(
    names: Annotated[list[str], Argument(metavar="NAME...", help="See 'eacp ls datasets'.")], verbose: Verbose = False
) -> None:
    """Download data sets, unless they are here. A broken download resumes."""
    with reporting(verbose):
        from eacp.data.catalogue import find_copy
        from eacp.data.sources import catalogue_sources
        from eacp.plugins import load_plugins

        load_plugins()
        sources = catalogue_sources(names)
        if list(filter(None, (source.download() for source in sources))):
            with server_for("flows.download"):
                from flows.download import download as download_flow

                download_flow(names)
        for part in filter(None, (source.parsed.part for source in sources)):
            output.print(f"{part}: {find_copy(part)}", soft_wrap=True)
