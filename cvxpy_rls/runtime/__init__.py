"""The host: its memory, its containers, its clock and its warnings."""
