"""Finding missing pixels, and filling the gaps that they leave."""
