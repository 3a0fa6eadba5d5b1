"""From cached logits to findings: arithmetic only, with no pass of the network."""
