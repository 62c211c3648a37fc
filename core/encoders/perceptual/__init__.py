"""The `wavelet-perceptual` method, for files and for live streams."""
