"""Low-rank groups of similar patches: they refine a denoised image, and fill holes."""
