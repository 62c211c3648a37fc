"""Operators, panels, properties and the overlay."""
