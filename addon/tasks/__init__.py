"""Whole jobs without any interface. Operators and the command line both call them."""
