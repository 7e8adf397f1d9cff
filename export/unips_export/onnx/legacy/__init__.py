"""The UNet's graphs for the earlier networks of `unips_model.legacy`. Their MiT is of `nano`'s kind."""
