"""What the pipeline does to an image before and after minimising its total variation."""
