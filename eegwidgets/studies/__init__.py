"""Many scored runs: the runner, the five papers' studies, and the trust check."""
