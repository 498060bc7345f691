"""What models learn from: runs of the DEM, and users' tracks."""
