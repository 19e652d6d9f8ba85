"""Training on TartanAir or on rendered scenes. `train.py` calls `command.main`."""
