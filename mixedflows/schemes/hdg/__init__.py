"""The H(div)-conforming hybridisable discontinuous Galerkin scheme for viscous flow."""
