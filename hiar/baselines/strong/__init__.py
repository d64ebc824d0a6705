"""The three strong baselines as plain torch modules: boosted trees, MiniRocket and MS-TCN.

All three read `channels.StandardChannels`. The first two are a `pipeline.FeaturePipeline`: features, which
are standardised, and then a classifier for each level. `hiar.fitting` fits those, and `runner` stores and
runs all three.
"""
