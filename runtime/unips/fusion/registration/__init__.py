"""Co-registration: measuring the offset between the PAN and the MS."""
