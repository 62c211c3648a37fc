"""Key reduction."""
