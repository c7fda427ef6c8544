"""Did rates change, when, and by how much? Averaging over every explanation by its evidence."""
