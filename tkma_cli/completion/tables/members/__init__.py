"""The models whose estimates are blended. All of them work on the standardised table."""
