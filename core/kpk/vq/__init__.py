"""How the `vq` and `vq-preview` methods are stored and decoded."""
