"""Making and auditing a file of sets, for the commands and the flows alike."""
