"""One file for each operation, with its public function and its record."""
