"""From grid tables to the models' grids, with the changes that are in force."""
