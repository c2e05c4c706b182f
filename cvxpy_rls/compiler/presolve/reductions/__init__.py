"""One reduction of the table a file."""
