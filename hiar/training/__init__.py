"""The DataModule, the LightningModules and their callbacks."""
