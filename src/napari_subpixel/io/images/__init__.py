"""Files to and from one image record."""
