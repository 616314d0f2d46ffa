"""Hill climbing: optimizers, the ask/tell learner, the training loop and run folders."""
