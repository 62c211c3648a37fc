"""Self-contained HTML pages. Matplotlib draws their plots, and is needed for nothing else."""
