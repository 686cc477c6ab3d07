"""What is asked, as plain data: lattices, rules, drives, starts and observables."""
