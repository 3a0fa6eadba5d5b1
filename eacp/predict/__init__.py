"""A method, the policy that turns outputs into sets by it, and Predictor."""
