"""Runs the core in other processes, without threads and without pickle."""
