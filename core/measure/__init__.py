"""How far a result is from its source, and what each channel does to that."""
