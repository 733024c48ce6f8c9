"""High-order finite elements: they supply the envelopes and check the networks."""
