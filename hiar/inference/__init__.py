"""Model files, scores, smoothing and segments. No Lightning."""
