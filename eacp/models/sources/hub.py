"""Files from the Hugging Face Hub, with its failures put plainly."""

from collections.abc import Iterator
from contextlib import contextmanager

from huggingface_hub import errors

from eacp.errors import DownloadError, InputError, explain


@contextmanager
def downloading(repository: str) -> Iterator[None]:
    try:
        yield
    except (errors.RepositoryNotFoundError, errors.RemoteEntryNotFoundError, errors.HFValidationError) as error:
        raise InputError(
            f"Hugging Face has no weights at '{repository}' that you may read. Check the name; "
            "for a private or gated model, run 'hf auth login'."
        ) from error
    except Exception as error:  # the client passes on whatever its HTTP library raises
        raise DownloadError(
            f"Cannot download {repository} from Hugging Face ({explain(error)[:120]}). "
            "Check the name and the connection."
        ) from error
