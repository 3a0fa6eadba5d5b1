"""``eacp cache``."""

import time
from itertools import chain
from typing import TYPE_CHECKING, Annotated

import typer
from rich.filesize import decimal
from rich.table import Column, Table
from typer import Argument, Option

from eacp.errors import EacpError, InputError
from eacp.store.places import cache_folder
from flows.cli.command import Verbose, output, reporting

if TYPE_CHECKING:
    from eacp.store.upkeep import Overview

app = typer.Typer(help="Look after the cache of model outputs.", no_args_is_help=True, rich_markup_mode=None)


@app.command()
def ls(verbose: Verbose = False) -> None:
    """List the entries, the least recently used first."""
    with reporting(verbose):
        from eacp.store.upkeep import survey

        overviews = survey()
        names = (Column(name, overflow="fold") for name in ("model", "data", "adapter"))
        figures = (Column(name, justify="right", no_wrap=True) for name in ("rows", "size", "used"))
        table = Table(Column("key", no_wrap=True), *names, *figures, box=None, pad_edge=False)
        for overview in overviews:
            about = overview.description
            table.add_row(
                overview.entry.key[:8],
                *((about.model, about.data, f"{about.adapter} {about.recipe['precision']}") if about else ("",) * 3),
                f"{about.n_rows:,}" if about and overview.status == "complete" else overview.status,
                decimal(overview.size),
                time.strftime("%Y-%m-%d", time.localtime(overview.last_used)),
            )
        if overviews:
            output.print(table)
        total = decimal(sum(overview.size for overview in overviews))
        output.print(f"Entries: {len(overviews):,}, taking {total}, in {cache_folder() / 'outputs'}", soft_wrap=True)


@app.command()
def verify(verbose: Verbose = False) -> None:
    """Check every file against its digest. The status is 1 if any is damaged."""
    with reporting(verbose):
        from eacp.store.upkeep import damaged_files, survey

        overviews, any_damaged = survey(), False
        for overview in overviews:
            for path in damaged_files(overview):
                any_damaged = True
                output.print(f"damaged: {path}", soft_wrap=True)
            if overview.status in ("unfinished", "newer format"):
                output.print(f"{overview.status}: {overview.entry.folder}", soft_wrap=True)
        if any_damaged:
            raise EacpError(
                "Files are damaged. A run that needs them makes them again; 'eacp cache prune' removes them."
            )
        output.print(f"Entries checked: {len(overviews):,}. No file is damaged.")


@app.command()
def prune(
    keys: Annotated[list[str] | None, Argument(metavar="[KEY]...", help="Also remove these entries.")] = None,
    older_than: Annotated[
        float | None, Option(metavar="DAYS", min=0, help="Also remove entries unused for so long.")
    ] = None,
    unfinished: Annotated[bool, Option("--unfinished", help="Also remove entries that a run could resume.")] = False,
    everything: Annotated[bool, Option("--all", help="Remove every entry, and all copies of your data.")] = False,
    dry_run: Annotated[bool, Option("--dry-run", help="Only show what would be removed.")] = False,
    verbose: Verbose = False,
) -> None:
    """Remove damaged and half-written files. Entries that a run is writing are left alone."""
    with reporting(verbose):
        from eacp.store import upkeep
        from eacp.store.entry import Entry

        chosen = set()
        for start in keys or []:
            matches = [entry for entry in Entry.all() if start and entry.key.startswith(start)]
            if len(matches) != 1:
                raise InputError(f"{len(matches)} entries have a key that starts with '{start}'. See 'eacp cache ls'.")
            chosen.add(matches[0])

        def unwanted(overview: "Overview") -> bool:
            is_old = older_than is not None and overview.last_used < time.time() - older_than * 86400
            return everything or is_old or overview.entry in chosen or (unfinished and overview.status == "unfinished")

        # The index holds the entries' texts and labels, so it keeps nothing that may belong to one that goes.
        days = upkeep.INDEX_DAYS if older_than is None else min(older_than, upkeep.INDEX_DAYS)
        if everything or chosen or (unfinished and any(each.status == "unfinished" for each in upkeep.survey())):
            days = 0
        freed = 0
        for removal in chain(upkeep.prune(unwanted, dry_run=dry_run), upkeep.prune_index(days, dry_run=dry_run)):
            freed += removal.size
            output.print(f"{'would remove' if dry_run else 'removed'}: {removal.path}", soft_wrap=True)
        output.print(f"{'Would free' if dry_run else 'Freed'} {decimal(freed)}.")
