"""What batching the paper's copies gains: `python -m examples.batching`."""
