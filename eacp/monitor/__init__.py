"""Watch a folder that keeps growing. docs/monitor.md describes the record that is kept."""
