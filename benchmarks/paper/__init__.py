"""The figures and claims of Johnson, Elliott, Clark and Jaksch (2015), from the results of jobs/paper."""
