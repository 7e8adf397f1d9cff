"""Where each image's grid lies, and warping one onto another."""
