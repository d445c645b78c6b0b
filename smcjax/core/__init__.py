"""What every room uses: pytrees, keys, statuses, the loop driver and the choice of platform."""
