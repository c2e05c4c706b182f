"""Linear maps: dense, sparse in strips, and those whose entries lie outside the process or its memory."""
