"""The mixed virtual element method on polygons."""
