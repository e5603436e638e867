"""The covariance of bandpowers: noise, sample variance and what they share."""
