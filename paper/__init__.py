"""The page of results of `make paper`, made from the files that the commands wrote."""
