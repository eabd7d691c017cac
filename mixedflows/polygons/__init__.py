"""Meshes of polygons in the plane: their checks, families, refinement and triangulation."""
