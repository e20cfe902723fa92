"""Arrays of any size: planes, tiles, halos, blocks of frames, and resumable stores."""
