"""A model's classes: their names, and how a caller's columns and labels are matched with them."""
