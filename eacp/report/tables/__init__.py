"""Results as tables, for the page and for files."""
