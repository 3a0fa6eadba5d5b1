"""A model's weights on the move: read from a checkpoint, copied, or saved with a predictor."""
