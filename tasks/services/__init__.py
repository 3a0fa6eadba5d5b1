"""The long-lived processes of ``eacp up``."""
