"""Fixed tasks: pretrained models, data with no noise, a long run and a wide transformer."""
