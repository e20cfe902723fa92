"""One frame's molecules: CEL0, and the fit off the grid."""
