"""`chocho reprocess`: new settings applied to L2 files, through the same steps as a run."""
