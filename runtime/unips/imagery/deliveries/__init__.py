"""Finding the PAN and the MS in a vendor's product."""
