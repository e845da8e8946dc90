"""The command line: options, display and figures. Nothing else prints."""
