"""The network of the paper, at any width, and its checkpoints."""
