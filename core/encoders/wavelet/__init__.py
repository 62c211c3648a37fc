"""The `wavelet` method: rate-distortion optimised quantization of wavelet coefficients."""
