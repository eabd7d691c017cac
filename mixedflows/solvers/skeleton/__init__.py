"""Static condensation of a scheme whose velocity already has dofs on the facets."""
