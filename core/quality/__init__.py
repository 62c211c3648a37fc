"""How good a capture is.

The two gait measures are those of Manns, Otto and Mauer, "Measuring motion capture data quality for
data driven human motion synthesis".
"""
