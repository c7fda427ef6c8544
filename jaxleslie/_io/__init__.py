"""Tables, model files, saved results and reports."""
