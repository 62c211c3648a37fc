"""Libraries: the clips of many files on one skeleton."""
