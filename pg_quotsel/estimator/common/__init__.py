"""What the compiled estimators share: facts, factors, tables and memory."""
