"""What the flows that run experiments are made of."""
