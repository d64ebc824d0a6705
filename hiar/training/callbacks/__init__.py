"""The callbacks that own the phases of training. A model's `phases` lists those that it needs.

They take the LightningModule as `task`, and type it as `Any`, because the modules import them.
"""
