"""The study: the error of the BAO scale under each method, over pairs of simulations."""
