"""A listing's labels and classes, as columns of the outputs."""

from eacp.conformal.classes import Classes
from eacp.data.labels import class_indices
from eacp.data.listing import Listing
from eacp.data.savedset import SavedSet
from eacp.errors import InputError, list_some


def label_indices(listing: Listing, classes: Classes) -> list[int] | None:
    """Saved outputs whose columns have names are their own authority on them."""
    return class_indices(
        listing, listing.classes() if isinstance(listing, SavedSet) and listing.class_names else classes
    )


def kept_indices(listing: Listing, classes: Classes) -> list[int] | None:
    """The classes among which to predict; None for all."""
    kept = listing.kept_classes
    if kept is None:
        return None
    if strays := sorted(set(listing.labels or ()) - set(kept)):
        raise InputError(f"{listing.name} has classes outside its {len(kept)}: {list_some(strays)}. Check the copy.")
    return class_indices(Listing(f"the classes of {listing.name}", listing.root, kept, kept), classes)
