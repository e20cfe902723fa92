"""What is done with located molecules: drift, merging, filtering, rendering, resolution."""
