"""Image files: opening them, placing the MS on the PAN, and writing the result."""
