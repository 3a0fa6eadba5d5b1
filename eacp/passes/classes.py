"""A listing's labels and classes, as columns of the outputs."""

import numpy as np

from eacp.conformal.classes import Classes, unclear_start, whole_number
from eacp.data.labels import class_indices
from eacp.data.listing import Listing
from eacp.data.savedset import SavedSet
from eacp.errors import InputError, list_some
from eacp.references import ModelRef


def column_order(saved: SavedSet, model: ModelRef, owner: str = "the calibration") -> list[int] | None:
    """The file's column for each of the model's classes; None if they are in order."""
    classes = model.classes()
    # A network's names, and ImageNet's where a thousand columns have none, are not the user's own.
    by_name = not (model.card_key or classes.wordnet_ids)
    return classes.columns_in(saved.class_names, saved.name, owner, by_name=by_name)


def label_indices(listing: Listing, model: ModelRef) -> list[int] | None:
    classes = model.classes()
    if not (isinstance(listing, SavedSet) and listing.class_names and listing.labels):
        return class_indices(listing, classes)
    order, labels = column_order(listing, model), set(listing.labels) - {""}
    is_named = all(len(classes.matches(label)) == 1 for label in labels)
    if is_named and (not model.card_key or not listing.classes().names):
        return class_indices(listing, classes)

    # Otherwise the columns are the authority on what the labels mean.
    own = listing.classes()
    if own.wordnet_ids or not own.names:
        return class_indices(listing, classes) if order is None else _reordered(listing, own, order)
    if own.are_numbers and not classes.are_numbers and labels <= set(map(str, range(classes.count))):
        raise unclear_start(listing.name)
    if order and not all(own.matches(label) for label in labels) and None not in map(whole_number, labels):
        raise InputError(
            f"The class columns of {listing.name} are in another order than the calibration's or model's, so it is "
            "unclear which its labels count. Write the labels as class names, or put the columns in that order."
        )
    return _reordered(listing, own, order)


def _reordered(listing: Listing, own: Classes, order: list[int] | None) -> list[int] | None:
    columns = class_indices(listing, own)
    return columns if order is None or columns is None else np.argsort(order)[columns].tolist()


def kept_indices(listing: Listing, classes: Classes) -> list[int] | None:
    """The classes among which to predict; None for all."""
    kept = listing.kept_classes
    if kept is None:
        return None
    if strays := sorted(set(listing.labels or ()) - set(kept)):
        raise InputError(f"{listing.name} has classes outside its {len(kept)}: {list_some(strays)}. Check the copy.")
    return class_indices(Listing(f"the classes of {listing.name}", listing.root, kept, kept), classes)
