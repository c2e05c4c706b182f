"""The paper's Algorithms 2 to 4, with all copies in lockstep; and the bundle method that runs in their frame."""
