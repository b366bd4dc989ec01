"""The covariance Q, and Brownian increments by address."""
