"""Assembly by matrix products of tabulated bases, which at high degree outruns C kernels."""
