"""Watch a folder that keeps growing. docs/production.md describes the record that is kept."""
