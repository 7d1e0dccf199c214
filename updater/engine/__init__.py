"""The A/B update engine."""
