"""DROID-SLAM: camera trajectories and dense maps from monocular, stereo or RGB-D video."""
