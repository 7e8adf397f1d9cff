"""MTF filters, and up- and downsampling between the PAN's grid and the MS's. Training uses them too."""
