"""What every kernel is made of: compilation, memory, records, vectors and interrupts."""
