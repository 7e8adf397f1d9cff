"""Starting `tritonserver`, watching it and draining it."""
