"""Several frames of one scene: their shifts, which pixels agree, and the image that all show."""
