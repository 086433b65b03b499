"""Pickles and the containers of torch.save, read without running anything in them."""
