"""Turn labels as users write them into a model's class indices."""

from eacp.conformal.classes import Classes, group
from eacp.data.listing import Listing
from eacp.errors import InputError, list_some

SHOWN_OF_A_KIND = 3


def class_indices(listing: Listing, classes: Classes) -> list[int] | None:
    """The label of each example, or None if there are no labels. All faults are raised together."""
    if listing.labels is None:
        refuse_faults(listing)
        return None
    distinct = [label for label in dict.fromkeys(listing.labels) if label]
    found = classes.look_up(distinct)
    if listing.labelled_by_folder and not any(found.values()):
        refuse_faults(listing)
        return None

    unknown = {label: "is no class of the model" for label, indices in found.items() if not indices}
    ambiguous = {
        label: f"could be class {' or '.join(map(str, indices))}"
        for label, indices in found.items()
        if len(indices) > 1
    }
    if not unknown and not ambiguous:
        refuse_faults(listing)
        return [found[label][0] for label in listing.labels]

    faults = _table_faults(listing) + [_describe(listing, kind) for kind in (unknown, ambiguous) if kind]
    remedy = f"Use an index from 0 to {classes.count - 1}" + (
        ", or a class's own name" if classes.names else ", or list the model's classes in a model file"
    )
    if classes.are_numbers:
        remedy = "The model's class names are numbers, so use those, not indices"
    if listing.row_numbers and len(unknown) == len(distinct):
        remedy += ", or name another column with --label-column"
    hint = classes.hint(next(iter(unknown), ""), distinct)
    raise InputError(" ".join(f"{listing.name}: {'; '.join(faults)}. {hint} {remedy}.".split()))


def refuse_faults(listing: Listing) -> None:
    """Raise what is wrong with a table, whatever the model."""
    if faults := _table_faults(listing):
        raise InputError(" ".join(f"{listing.name}: {'; '.join(faults)}. Correct or remove those rows.".split()))


def _table_faults(listing: Listing) -> list[str]:
    blank = [_place(listing, row) for row, label in enumerate(listing.labels or []) if not label]
    return listing.faults + ([f"no label in {list_some(blank, SHOWN_OF_A_KIND)}"] if blank else [])


def _describe(listing: Listing, causes: dict[str, str]) -> str:
    rows = group([(label, row) for row, label in enumerate(listing.labels or []) if label in causes])
    faults = []
    for label, cause in causes.items():
        places = list_some([_place(listing, row) for row in rows[label]], 1)
        faults.append(f"label '{label[:80]}' {cause}" + ("" if listing.labelled_by_folder else f" ({places})"))
    return list_some(faults, SHOWN_OF_A_KIND)


def _place(listing: Listing, row: int) -> str:
    return f"row {listing.row_numbers[row]}" if listing.row_numbers else f"example {listing.ids[row]}"
