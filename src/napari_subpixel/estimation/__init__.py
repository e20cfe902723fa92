"""What the pixels and the metadata say of blur, noise, bounds and registration."""
