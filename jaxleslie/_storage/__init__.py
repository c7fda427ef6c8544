"""What is kept on disk between runs: saved results, checkpoints and traced programs."""
