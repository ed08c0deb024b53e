"""Many fits: chunks, devices, checkpoints and summaries."""
