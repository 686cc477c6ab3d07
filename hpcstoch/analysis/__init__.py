"""Tables, labelled arrays, plots and the cost of sampling."""
