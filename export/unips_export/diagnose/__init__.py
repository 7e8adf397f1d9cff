"""`python -m unips_export.diagnose`: check the GPU path stage by stage, and write a report. Never run on a GPU."""
