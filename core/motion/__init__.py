"""Skeletons, clips, curves and their kinematics."""
