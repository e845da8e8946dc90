"""Statistics of small patches of a sample, and what they say of the noise."""
