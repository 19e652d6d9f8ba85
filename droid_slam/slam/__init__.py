"""Tracking and mapping on rectified frames. Nothing here opens a file."""
