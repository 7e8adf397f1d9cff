"""The method around the network: the first pass over a scene, its plan, and the fusing of one window."""
