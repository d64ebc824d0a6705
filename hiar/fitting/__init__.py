"""What training and fine-tuning share: random windows, their augmentation, and the losses."""
