"""Whether a model and the data go together, and which of the model's classes the data's labels and columns are."""

from eacp.adaptation import ADAPTERS, check_layers
from eacp.conformal.classes.names import NO_CLASS, Classes, numbering, unclear_start, whole_number
from eacp.data.corruptions import SMALLEST_SIDE
from eacp.data.imageset import ImageSet
from eacp.data.listing import Listing, class_indices
from eacp.data.saved import SavedSet
from eacp.data.textset import TextSet
from eacp.errors import InputError, list_some, setting, warn
from eacp.inference.cached.references import DataRef, ModelRef


def check_fit(model: ModelRef, calibration: DataRef | None, shifts: list[DataRef], adapters: list[str]) -> None:
    for adapter in set(adapters) & set(ADAPTERS):
        _check_layers(model, adapter)
    classes = model.classes()
    owner = model.name if model.card_key else calibration.name if calibration else "the calibration"
    first_named: tuple[str, Classes] | None = None
    for data in filter(None, dict.fromkeys([calibration, *shifts])):
        _check_kind(model, data)
        listing = data.listing()
        if data in shifts:
            listing.require_groups()
        if isinstance(listing, SavedSet) and listing.class_names:
            if data == calibration and not model.card_key:
                listing.doubt_columns()
            order = column_order(listing, model, owner) or range(classes.count)
            named = Classes(classes.count, [listing.class_names[column] for column in order])
            if not numbering(listing.class_names):
                first_named = first_named or (data.name, named)
                _check_same_order(data.name, named, *first_named)
        elif listing.n_classes not in (None, classes.count):
            raise InputError(
                f"{data.name} has {listing.n_classes:,} classes, but {owner} has {classes.count:,}. "
                "Use data and a model that belong together."
            )
        if isinstance(listing, ImageSet) and listing.on_the_fly:
            _check_size(listing, model)
        if label_indices(listing, model) is None:
            object_to_missing_labels(listing, model.name, fatal=data == calibration)
        kept_indices(listing, classes)


def _check_layers(model: ModelRef, adapter: str) -> None:
    if not model.card_key:
        raise InputError(f"'{adapter}' adapts a network, but there are only saved outputs. Add {setting('model')}.")
    card = model.card()
    check_layers(adapter, model.name, has_norm=card.has_norm_layers, has_batch_norm=card.has_batch_norm)
    if card.reads_text and ADAPTERS[adapter].images_only:
        raise InputError(f"'{adapter}' is for images only, and {model.name} reads text. Use another, such as eta.")


def _check_kind(model: ModelRef, data: DataRef) -> None:
    if data.is_saved or not model.card_key or model.card().reads_text == data.is_text:
        return
    refuse_texts(model.name, [data])
    raise InputError(
        f"{model.name} reads text, but {data.name} lists images. Name an image model, or a table with a column 'text' "
        f"({setting('text_column')} names another, or one beside images)."
    )


def refuse_texts(image_model: str, datas: list[DataRef]) -> None:
    if texts := next((data for data in datas if data.is_text), None):
        raise InputError(f"{texts.name} holds texts, but {image_model} takes images. Name a text model: hf:OWNER/NAME.")


def _check_same_order(name: str, classes: Classes, first_name: str, first: Classes) -> None:
    """Two tables can disagree with each other under names that their model does not know."""
    if first.columns_in(classes.names, name, first_name, by_name=False):
        raise InputError(f"The class columns of {name} are in another order than {first_name}'s. Put them in one.")


def _check_size(images: ImageSet, model: ModelRef) -> None:
    height, width = model.card().framing.size
    if min(height, width) < SMALLEST_SIDE:
        raise InputError(
            f"{images.name}: corruptions need {SMALLEST_SIDE} pixels a side, but {model.name} takes "
            f"{height} × {width}. Corrupt the files beforehand."
        )


def object_to_missing_labels(listing: Listing, model_name: str, *, fatal: bool) -> None:
    cause = f"{listing.name} has no labels"
    if listing.labels:
        cause = f"No subfolder of {listing.name}, such as '{listing.labels[0]}', is a class of {model_name}"
    if fatal:
        remedy = "Add a labels.csv, or name the subfolders after the model's classes (a model file can list your own)."
        remedy = "Add a column 'label'." if isinstance(listing, TextSet) else remedy
        raise InputError(
            f"{cause}, but calibration needs labels. "
            + ("Save them in the same file, as 'labels'." if isinstance(listing, SavedSet) else remedy)
        )
    if listing.labels:
        warn(f"{cause}, so its images count as unlabelled.")


def column_order(saved: SavedSet, model: ModelRef, owner: str = "the calibration") -> list[int] | None:
    """The file's column for each of the model's classes; None if they are in order."""
    classes = model.classes()
    # A network's names, and ImageNet's where a thousand columns have none, are not the user's own.
    by_name = not (model.card_key or classes.wordnet_ids)
    return classes.columns_in(saved.class_names, saved.name, owner, by_name=by_name)


def label_indices(listing: Listing, model: ModelRef) -> list[int] | None:
    classes = model.classes()
    listing = listing.with_named_labels(classes)
    if not (isinstance(listing, SavedSet) and listing.class_names and listing.labels):
        return class_indices(listing, classes)
    order, labels = column_order(listing, model), listing.distinct_labels(classes.none_labels)
    is_named = all(len(classes.matches(label)) == 1 for label in labels)
    if is_named and (not model.card_key or not listing.classes(classes.none_labels).names):
        return class_indices(listing, classes)

    # Otherwise the columns are the authority on what the labels mean.
    own = listing.classes(classes.none_labels)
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
    if order is None or columns is None:
        return columns
    places = {column: index for index, column in enumerate(order)} | {NO_CLASS: NO_CLASS}
    return [places[column] for column in columns]


def kept_indices(listing: Listing, classes: Classes) -> list[int] | None:
    """The classes among which to predict; None for all."""
    kept = listing.kept_classes
    if kept is None:
        return None
    if strays := sorted(listing.distinct_labels(classes.none_labels) - set(kept)):
        raise InputError(f"{listing.name} has classes outside its {len(kept)}: {list_some(strays)}. Check the copy.")
    return class_indices(Listing(f"the classes of {listing.name}", listing.root, kept, kept), classes)
