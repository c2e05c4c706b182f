"""Programs to copy from, and in folders the project's own measurements. Run each as `python -m examples.NAME`."""
