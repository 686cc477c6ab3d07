"""The Krylov iteration at one site of a matrix product state."""
