"""What is done with spectral libraries: resampling them to other sensors, comparing and averaging them."""
