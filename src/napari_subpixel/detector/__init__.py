"""What a detector does to light: its noise, its bad pixels and its gaps."""
