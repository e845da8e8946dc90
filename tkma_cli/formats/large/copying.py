"""The memory that copying an image between formats takes."""

# A box that is copied between formats; decoding or encoding it holds a few copies.
COPY_BYTES, _COPIES = 2**24, 5
# The largest shard or untiled page that is written, since it is encoded in one piece.
LARGEST_WRITE_BYTES = 2**26


def copy_bytes(box_bytes: int) -> int:
    return _COPIES * max(box_bytes, COPY_BYTES)
