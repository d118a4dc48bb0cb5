"""Flight lines as they are delivered: finding their files, and reading them on one grid."""
