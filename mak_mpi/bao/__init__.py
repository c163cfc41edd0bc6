"""The BAO analysis: fits, covariances, the paired study and its figures."""
