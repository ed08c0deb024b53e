"""The bootstrap, which is a study of resamples."""
