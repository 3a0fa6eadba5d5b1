"""One model and one method, put to work on unlabelled data."""
