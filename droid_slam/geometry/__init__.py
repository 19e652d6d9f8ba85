"""Rigid motions, camera models and reprojection."""
