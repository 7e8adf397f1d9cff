"""The method around the network: the first pass over a scene, its plan, and the fusion of one window."""
