"""Pictures of a result: the overview that every run writes, and the Open3D viewer."""
