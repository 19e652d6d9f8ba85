"""From the depth of keyframes to a clean point cloud."""
