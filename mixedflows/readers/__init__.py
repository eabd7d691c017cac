"""Mesh files of other programs: `formats` lists them, and `entry` makes meshes of them."""
