"""The policy that turns outputs into sets, and its users: Predictor, files of sets, and the monitor."""
