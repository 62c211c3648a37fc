"""The .kpk file, and the methods that make bytes."""
