"""What the network is given. Fusion, training and the exporter's checks all get it from `network_inputs`."""
