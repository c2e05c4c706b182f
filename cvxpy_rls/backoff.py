"""Trying a shortcut ever less often while it fails, so that failures cost a bounded share of the work."""

# After many failures in a row, one chance in this many is still taken.
LONGEST_PAUSE = 32


class Backoff:
    def __init__(self) -> None:
        self._failures = 0  # in a row
        self._pause = 0  # chances that are still to be passed over

    def is_due(self) -> bool:
        """Whether to take this chance."""
        if self._pause == 0:
            return True
        self._pause -= 1
        return False

    def succeeded(self) -> None:
        self._failures = 0

    def failed(self) -> None:
        """The first failure costs no pause."""
        self._pause = min(2**self._failures - 1, LONGEST_PAUSE)
        self._failures = min(self._failures + 1, LONGEST_PAUSE)
