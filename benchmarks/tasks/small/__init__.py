"""Small, ordinary tasks, sampled at random."""
