"""A data set on a model's frames: `Spec`, `Runner`, `Track`, resampling, the cache and splits. No torch."""
