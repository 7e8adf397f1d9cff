"""The first pass over a scene, which measures all that its tiles must share."""
