"""What the subcommands share: options, batches, display, reports and exit statuses."""
