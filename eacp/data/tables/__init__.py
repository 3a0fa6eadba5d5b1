"""Users' tables in any format, as rows of text, and what their columns mean."""
