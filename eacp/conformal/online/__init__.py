"""Learners that follow a quantile of a stream of scores, seeing each score after they report a threshold."""
