"""Registration of arrays in memory.

The iterative methods work on upright grids with cubic voxels, where a displacement in voxels
("offsets") is the displacement in mm over the spacing.
"""
