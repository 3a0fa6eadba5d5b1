"""Files of sets, the sheets that people label, and audits by them."""
