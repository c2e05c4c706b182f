"""What may be said when a solve ends, and the tests that an answer must pass first."""
