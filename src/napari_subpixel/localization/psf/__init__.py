"""A movie's PSF: learnt from its molecules, or calibrated on beads."""
