"""Readers for the public data files, and seeded stand-ins for them. The benchmark and the experiments share them."""
