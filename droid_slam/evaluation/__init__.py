"""Tracking on public benchmarks, scored against their ground truth. The only code that reads it."""
