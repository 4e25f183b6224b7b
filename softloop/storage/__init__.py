"""What a controller keeps on disk, in its state folder."""
